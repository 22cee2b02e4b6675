//! The metrics that a process returns from `metrics_source/0.1/get_metrics`.
//!
//! ```
//! use xrl::metrics::Metrics;
//!
//! fn get_metrics() -> xrl::Reply<String> {
//!     let mut metrics = Metrics::default();
//!     metrics.gauge("beacon_lit", "Whether the beacon is lit.").sample(&[], true);
//!
//!     let mut flashes = metrics.counter("beacon_flashes_total", "Flashes since the start.");
//!     for (colour, count) in [("red", 3_u64), ("green", 4)] {
//!         flashes.sample(&[("colour", colour)], count);
//!     }
//!     metrics.reply()
//! }
//! # assert!(get_metrics().is_ok());
//! ```
//!
//! Names follow Prometheus's rules, and a counter's name ends in `_total`. The exporter puts
//! `xorpedo_` before each name.

use serde::{Deserialize, Serialize};

use crate::{Error, Reply};

/// The name and the text of each label of one sample.
pub type Labels<'a> = &'a [(&'a str, &'a str)];

/// All the metrics of one process at one moment.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Metrics {
    families: Vec<MetricFamily>,
}

/// The samples that share a name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MetricFamily {
    pub name: String,
    pub help: String,
    pub kind: MetricKind,
    pub samples: Vec<Sample>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MetricKind {
    Counter,
    Gauge,
    Histogram,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    pub labels: Vec<(String, String)>,
    pub value: SampleValue,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum SampleValue {
    Number(Number),
    Histogram(Buckets),
}

/// The value of a counter or a gauge. Whole numbers keep all 64 bits.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Number {
    Whole(u64),
    Real(f64),
}

/// The observations of a histogram.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Buckets {
    /// The upper bound of each bucket but the last, in ascending order.
    pub bounds: Vec<f64>,
    /// The observations in each bucket alone. The last count is of those above every bound.
    pub counts: Vec<u64>,
    /// The sum of the observed values.
    pub sum: f64,
}

/// Adds samples to a counter or a gauge.
pub struct Samples<'a>(&'a mut Vec<Sample>);

/// Adds samples to a histogram.
pub struct HistogramSamples<'a>(&'a mut Vec<Sample>);

impl Metrics {
    /// Declares a value that only grows. A name may be declared again, to add more samples.
    pub fn counter(&mut self, name: &str, help: &str) -> Samples<'_> {
        Samples(self.declare(MetricKind::Counter, name, help))
    }

    /// Declares a value that rises and falls. A name may be declared again, to add more samples.
    pub fn gauge(&mut self, name: &str, help: &str) -> Samples<'_> {
        Samples(self.declare(MetricKind::Gauge, name, help))
    }

    /// Declares a distribution. A name may be declared again, to add more samples.
    pub fn histogram(&mut self, name: &str, help: &str) -> HistogramSamples<'_> {
        HistogramSamples(self.declare(MetricKind::Histogram, name, help))
    }

    fn declare(&mut self, kind: MetricKind, name: &str, help: &str) -> &mut Vec<Sample> {
        let known = self.families.iter().position(|one| one.name == name && one.kind == kind);
        let index = known.unwrap_or_else(|| {
            let (name, help) = (name.to_owned(), help.to_owned());
            self.families.push(MetricFamily { name, help, kind, samples: Vec::new() });
            self.families.len() - 1
        });
        &mut self.families[index].samples
    }

    pub fn families(&self) -> &[MetricFamily] {
        &self.families
    }

    /// The value of the sample that has exactly these labels, in this order.
    pub fn value(&self, name: &str, labels: Labels<'_>) -> Option<&SampleValue> {
        let family = self.families.iter().find(|family| family.name == name)?;
        let labels = owned(labels);
        family.samples.iter().find(|sample| sample.labels == labels).map(|sample| &sample.value)
    }

    /// The answer to `get_metrics`.
    pub fn reply(&self) -> Reply<String> {
        Ok(self.to_json()?)
    }

    /// The result of `get_metrics`, for a handler that answers through [`later`](crate::later).
    pub fn to_json(&self) -> Result<String, Error> {
        serde_json::to_string(self).map_err(Error::failed)
    }

    /// Reads the result of `get_metrics`, and checks that Prometheus would accept it.
    pub fn from_json(json: &str) -> Result<Self, Error> {
        let metrics: Self = serde_json::from_str(json).map_err(Error::failed)?;
        for family in &metrics.families {
            let in_family = |fault| Error::failed(format!("metric {:.80}: {fault}", family.name));
            family.check().map_err(in_family)?;
        }
        Ok(metrics)
    }
}

impl MetricFamily {
    fn check(&self) -> Result<(), &'static str> {
        if !is_name(&self.name) {
            return Err("a name has only letters, digits and underscores");
        }
        if (self.kind == MetricKind::Counter) != self.name.ends_with("_total") {
            return Err("the name of a counter, and no other name, ends in _total");
        }
        self.samples.iter().try_for_each(|sample| sample.check(self.kind))
    }
}

impl Sample {
    fn check(&self, kind: MetricKind) -> Result<(), &'static str> {
        let mut names = std::collections::BTreeSet::new();
        if kind == MetricKind::Histogram {
            names.insert("le");
        }
        if !self.labels.iter().all(|(name, _)| is_name(name) && names.insert(name)) {
            return Err("a label's name is malformed or repeated");
        }

        match (&self.value, kind) {
            (SampleValue::Number(_), MetricKind::Counter | MetricKind::Gauge) => Ok(()),
            (SampleValue::Histogram(buckets), MetricKind::Histogram) => buckets.check(),
            _ => Err("a sample is of another kind than its metric"),
        }
    }
}

impl Buckets {
    fn check(&self) -> Result<(), &'static str> {
        if self.counts.len() != self.bounds.len() + 1 || !self.bounds.is_sorted_by(|a, b| a < b) {
            return Err("a histogram has ascending bounds, and one count more than bounds");
        }
        let total = self.counts.iter().try_fold(0_u64, |total, &count| total.checked_add(count));
        total.map(drop).ok_or("a histogram's counts add up to more than 64 bits hold")
    }
}

impl Samples<'_> {
    /// Adds one sample. A value that is infinite or not a number is left out.
    pub fn sample(&mut self, labels: Labels<'_>, value: impl Into<Number>) -> &mut Self {
        let number = value.into();
        if !matches!(number, Number::Real(real) if !real.is_finite()) {
            self.0.push(Sample { labels: owned(labels), value: SampleValue::Number(number) });
        }
        self
    }
}

impl HistogramSamples<'_> {
    /// Adds one histogram. The arguments are the fields of [`Buckets`].
    pub fn sample(
        &mut self,
        labels: Labels<'_>,
        bounds: &[f64],
        counts: &[u64],
        sum: f64,
    ) -> &mut Self {
        let buckets = Buckets { bounds: bounds.to_vec(), counts: counts.to_vec(), sum };
        self.0.push(Sample { labels: owned(labels), value: SampleValue::Histogram(buckets) });
        self
    }
}

macro_rules! whole_number_from {
    ($($source:ty),*) => {$(
        impl From<$source> for Number {
            fn from(value: $source) -> Self {
                Self::Whole(value.into())
            }
        }
    )*};
}

whole_number_from!(bool, u8, u16, u32, u64);

impl From<usize> for Number {
    fn from(value: usize) -> Self {
        Self::Whole(value as u64)
    }
}

impl From<f64> for Number {
    fn from(value: f64) -> Self {
        Self::Real(value)
    }
}

fn owned(labels: Labels<'_>) -> Vec<(String, String)> {
    labels.iter().map(|&(name, text)| (name.to_owned(), text.to_owned())).collect()
}

fn is_name(name: &str) -> bool {
    name.starts_with(|first: char| first.is_ascii_alphabetic())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn metrics_arrive_as_they_were_filled() {
        let mut metrics = Metrics::default();
        metrics.counter("bytes_total", "Bytes.").sample(&[("who", "a\"\n")], u64::MAX);
        metrics.gauge("load", "Load.").sample(&[], -0.5).sample(&[("cpu", "1")], f64::NAN);
        metrics.histogram("wait_seconds", "Waits.").sample(&[], &[0.5], &[2, 3], 4.0);
        metrics.counter("bytes_total", "Bytes.").sample(&[("who", "b")], 1_u8);

        let received = Metrics::from_json(&metrics.to_json().unwrap()).unwrap();
        assert_eq!(received, metrics);
        let samples: Vec<_> = received.families().iter().map(|one| one.samples.len()).collect();
        assert_eq!(samples, [2, 1, 1]);
        let bytes = received.value("bytes_total", &[("who", "a\"\n")]);
        assert_eq!(bytes, Some(&SampleValue::Number(Number::Whole(u64::MAX))));
    }

    #[test]
    fn metrics_that_prometheus_would_reject_are_refused() {
        type Fill = fn(&mut Metrics);
        let cases: [(Fill, &str); 7] = [
            (|all| _ = all.gauge("a 1\nb", ""), "only letters"),
            (|all| _ = all.counter("a", ""), "_total"),
            (|all| _ = all.gauge("a", "").sample(&[("b=", "")], true), "label"),
            (|all| _ = all.gauge("a", "").sample(&[("b", ""), ("b", "")], true), "label"),
            (|all| _ = all.histogram("a", "").sample(&[("le", "")], &[], &[1], 0.0), "label"),
            (|all| _ = all.histogram("a", "").sample(&[], &[1.0], &[1], 0.0), "one count more"),
            (|all| _ = all.histogram("a", "").sample(&[], &[1.0], &[u64::MAX, 1], 0.0), "64 bits"),
        ];
        for (fill, fault) in cases {
            let mut metrics = Metrics::default();
            fill(&mut metrics);
            let error = Metrics::from_json(&metrics.to_json().unwrap()).unwrap_err();
            assert!(error.note.contains(fault), "{error}");
        }
    }
}
