//! Prometheus's text format, version 0.0.4.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};

use xrl::metrics::{Labels, MetricFamily, MetricKind, Metrics, Number, SampleValue};

/// Writes the metrics of all processes. Those of one name are written together.
pub(crate) fn encode(all: &[Metrics]) -> String {
    let mut by_name = BTreeMap::<&str, Vec<&MetricFamily>>::new();
    for family in all.iter().flat_map(Metrics::families) {
        by_name.entry(&family.name).or_default().push(family);
    }
    let mut page = Page::default();
    for (name, families) in by_name {
        page.metric(families[0].kind, name, &families[0].help);
        for sample in families.iter().flat_map(|family| &family.samples) {
            let labels: Vec<_> = sample.labels.iter().map(|(a, b)| (&**a, &**b)).collect();
            match &sample.value {
                SampleValue::Number(Number::Whole(value)) => page.line("", &labels, value),
                SampleValue::Number(Number::Real(value)) => page.line("", &labels, value),
                SampleValue::Histogram(all) => {
                    page.histogram(&labels, &all.bounds, &all.counts, all.sum)
                }
            }
        }
    }
    page.text
}

#[derive(Default)]
struct Page<'a> {
    text: String,
    /// The name of the metric that was begun last.
    name: &'a str,
}

impl<'a> Page<'a> {
    /// Begins a metric, whose samples must all follow before the next.
    fn metric(&mut self, kind: MetricKind, name: &'a str, help: &str) {
        let kind = match kind {
            MetricKind::Counter => "counter",
            MetricKind::Gauge => "gauge",
            MetricKind::Histogram => "histogram",
        };
        let help = help.replace('\\', r"\\").replace('\n', r"\n");
        self.name = name;
        // Writing to a string cannot fail.
        let _ = writeln!(self.text, "# HELP xorpedo_{name} {help}\n# TYPE xorpedo_{name} {kind}");
    }

    /// There is a count for each bound, of what is above the one before, and one for the rest.
    fn histogram(&mut self, labels: Labels<'_>, bounds: &[f64], counts: &[u64], sum: f64) {
        let mut total = 0;
        for (bound, count) in bounds.iter().map(f64::to_string).chain(["+Inf".into()]).zip(counts) {
            total += count;
            self.line("_bucket", &[labels, &[("le", &bound)]].concat(), total);
        }
        self.line("_sum", labels, sum);
        self.line("_count", labels, total);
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
        page.metric(MetricKind::Histogram, "wait_seconds", "Waits.");
        page.histogram(&[("who", "a\"} 1\n\\")], &[0.001], &[2, 3], 4.5);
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
