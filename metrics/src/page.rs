//! The page that scrapers get, in Prometheus's text format 0.0.4.

use std::collections::{BTreeMap, BTreeSet};

use prometheus::{TextEncoder, proto};
use xrl::metrics::{Buckets, MetricFamily, MetricKind, Metrics, Number, Sample, SampleValue};

const PREFIX: &str = "xorpedo_";

/// Writes the metrics of all processes. The samples of one name are written together.
pub(crate) fn encode(all: &[Metrics]) -> prometheus::Result<String> {
    let mut by_name = BTreeMap::<&str, Vec<&MetricFamily>>::new();
    for family in all.iter().flat_map(Metrics::families).filter(|one| !one.samples.is_empty()) {
        by_name.entry(&family.name).or_default().push(family);
    }
    let families: Vec<_> = by_name.values().map(|namesakes| merge(namesakes)).collect();
    TextEncoder::new().encode_to_string(&families)
}

/// Joins the families of one name. Prometheus accepts one kind for a name and one sample for a set
/// of labels, so the first of each is kept.
fn merge(namesakes: &[&MetricFamily]) -> proto::MetricFamily {
    let MetricFamily { name, help, kind, .. } = namesakes[0];
    let mut seen = BTreeSet::new();
    let samples = namesakes
        .iter()
        .filter(|family| family.kind == *kind)
        .flat_map(|family| &family.samples)
        .filter(|sample| seen.insert(BTreeSet::from_iter(&sample.labels)));

    let mut family = proto::MetricFamily::default();
    family.set_name(format!("{PREFIX}{name}"));
    family.set_help(help.clone());
    family.set_field_type(match kind {
        MetricKind::Counter => proto::MetricType::COUNTER,
        MetricKind::Gauge => proto::MetricType::GAUGE,
        MetricKind::Histogram => proto::MetricType::HISTOGRAM,
    });
    family.set_metric(samples.map(|sample| metric(*kind, sample)).collect());
    family
}

fn metric(kind: MetricKind, sample: &Sample) -> proto::Metric {
    let mut metric = proto::Metric::from_label(sample.labels.iter().map(label).collect());
    match &sample.value {
        SampleValue::Histogram(buckets) => metric.set_histogram(histogram(buckets)),
        SampleValue::Number(number) if kind == MetricKind::Counter => {
            let mut counter = proto::Counter::default();
            counter.set_value(real(*number));
            metric.set_counter(counter);
        }
        SampleValue::Number(number) => {
            let mut gauge = proto::Gauge::default();
            gauge.set_value(real(*number));
            metric.set_gauge(gauge);
        }
    }
    metric
}

fn label((name, text): &(String, String)) -> proto::LabelPair {
    let mut label = proto::LabelPair::default();
    label.set_name(name.clone());
    label.set_value(text.clone());
    label
}

#[expect(clippy::cast_precision_loss, reason = "Prometheus stores every value as an f64")]
fn real(number: Number) -> f64 {
    match number {
        Number::Whole(whole) => whole as f64,
        Number::Real(real) => real,
    }
}

fn histogram(Buckets { bounds, counts, sum }: &Buckets) -> proto::Histogram {
    let mut cumulative_count = 0;
    let bucket = |(&bound, count)| {
        cumulative_count += count;
        let mut bucket = proto::Bucket::default();
        bucket.set_upper_bound(bound);
        bucket.set_cumulative_count(cumulative_count);
        bucket
    };

    let mut histogram = proto::Histogram::default();
    histogram.set_bucket(bounds.iter().zip(counts).map(bucket).collect());
    histogram.set_sample_count(counts.iter().sum());
    histogram.set_sample_sum(*sum);
    histogram
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_stay_text_and_buckets_add_up() {
        let mut metrics = Metrics::default();
        let labels = [("who", "a\"} 1\n\\")];
        metrics.histogram("wait_seconds", "Waits.").sample(&labels, &[0.001], &[2, 3], 4.5);
        let expected = r#"# HELP xorpedo_wait_seconds Waits.
# TYPE xorpedo_wait_seconds histogram
xorpedo_wait_seconds_bucket{who="a\"} 1\n\\",le="0.001"} 2
xorpedo_wait_seconds_bucket{who="a\"} 1\n\\",le="+Inf"} 5
xorpedo_wait_seconds_sum{who="a\"} 1\n\\"} 4.5
xorpedo_wait_seconds_count{who="a\"} 1\n\\"} 5
"#;
        assert_eq!(encode(&[metrics]).unwrap(), expected);
    }

    #[test]
    fn processes_share_a_name_and_a_repeated_series_is_written_once() {
        let process = |version| {
            let mut metrics = Metrics::default();
            metrics.gauge("unused", "It has no samples.");
            metrics.counter("hellos_total", "Hellos.").sample(&[("version", version)], 7_u8);
            metrics
        };
        let expected = r#"# HELP xorpedo_hellos_total Hellos.
# TYPE xorpedo_hellos_total counter
xorpedo_hellos_total{version="2"} 7
xorpedo_hellos_total{version="3"} 7
"#;
        assert_eq!(encode(&["2", "3", "2"].map(process)).unwrap(), expected);
    }
}
