//! Prometheus's text format, version 0.0.4.

use std::fmt::{Display, Write};

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Counter,
    Gauge,
    Histogram,
}

type Labels<'a> = &'a [(&'a str, &'a str)];

#[derive(Default)]
pub(crate) struct Page {
    pub text: String,
    /// Of the metric that was begun last.
    name: &'static str,
}

impl Page {
    /// Begins a metric, whose samples must all follow before the next.
    pub(crate) fn metric(&mut self, kind: Kind, name: &'static str, help: &'static str) {
        let kind = match kind {
            Kind::Counter => "counter",
            Kind::Gauge => "gauge",
            Kind::Histogram => "histogram",
        };
        self.name = name;
        // Writing to a string cannot fail.
        let _ = writeln!(self.text, "# HELP xorpedo_{name} {help}\n# TYPE xorpedo_{name} {kind}");
    }

    pub(crate) fn sample(&mut self, labels: Labels<'_>, value: impl Display) {
        self.line("", labels, value);
    }

    /// There is a count for each bound, of what is above the one before, and one for the rest.
    pub(crate) fn histogram(
        &mut self,
        label: (&str, &str),
        bounds: &[f64],
        counts: &[u64],
        sum: f64,
    ) {
        let mut total = 0;
        for (bound, count) in bounds.iter().map(f64::to_string).chain(["+Inf".into()]).zip(counts) {
            total += count;
            self.line("_bucket", &[label, ("le", &bound)], total);
        }
        self.line("_sum", &[label], sum);
        self.line("_count", &[label], total);
    }

    fn line(&mut self, suffix: &str, labels: Labels<'_>, value: impl Display) {
        let escape =
            |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let labels = labels.iter().map(|(name, text)| format!("{name}=\"{}\"", escape(text)));
        let labels = labels.collect::<Vec<_>>().join(",");
        let labels = if labels.is_empty() { labels } else { format!("{{{labels}}}") };
        let _ = writeln!(self.text, "xorpedo_{}{suffix}{labels} {value}", self.name);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_stay_text_and_buckets_add_up() {
        let mut page = Page::default();
        page.metric(Kind::Histogram, "wait_seconds", "Waits.");
        page.histogram(("who", "a\"} 1\n\\"), &[0.001], &[2, 3], 4.5);
        let expected = r#"# HELP xorpedo_wait_seconds Waits.
# TYPE xorpedo_wait_seconds histogram
xorpedo_wait_seconds_bucket{who="a\"} 1\n\\",le="0.001"} 2
xorpedo_wait_seconds_bucket{who="a\"} 1\n\\",le="+Inf"} 5
xorpedo_wait_seconds_sum{who="a\"} 1\n\\"} 4.5
xorpedo_wait_seconds_count{who="a\"} 1\n\\"} 5
"#;
        assert_eq!(page.text, expected);
    }
}
