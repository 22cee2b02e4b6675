//! Finding the processes that offer `metrics_source/0.1`, and asking each for its metrics.

use std::collections::BTreeSet;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::timeout;
use xrl::metrics::Metrics;
use xrl::{Args, Error, ErrorCode, Router, finder};
use xrl_interfaces::metrics_source_v0_1 as source;

/// How long the Finder has to list the processes.
const FINDER_TIMEOUT: Duration = Duration::from_secs(1);
/// How long each process has to answer. Prometheus waits twice as long by default.
const PROCESS_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Collector {
    router: Router,
    /// The classes that offered metrics when the Finder last answered.
    sources: BTreeSet<String>,
}

impl Collector {
    pub(crate) fn new(router: Router) -> Self {
        Self { router, sources: BTreeSet::new() }
    }

    /// Returns the exporter's own metrics, and then those of each process that answers in time.
    pub(crate) async fn collect(&mut self) -> Vec<Metrics> {
        if let Ok(Ok(sources)) = timeout(FINDER_TIMEOUT, find_sources(&self.router)).await {
            self.sources = sources;
        }
        let classes = &self.sources;
        let answers = join_all(classes.iter().map(|class| self.ask(class))).await;

        let mut own = Metrics::default();
        let mut answered =
            own.gauge("process_answered", "Whether a running process answered this scrape.");
        for (class, answer) in classes.iter().zip(&answers) {
            match answer {
                // The process has exited since it was listed.
                Err(Error { code: ErrorCode::ResolveFailed, .. }) => continue,
                Err(error) => tracing::warn!(process = class, %error, "no metrics"),
                Ok(_) => {}
            }
            answered.sample(&[("process", class)], answer.is_ok());
        }
        [own].into_iter().chain(answers.into_iter().flatten()).collect()
    }

    async fn ask(&self, class: &str) -> Result<Metrics, Error> {
        let answer = async {
            Metrics::from_json(&source::Client::new(&self.router, class).get_metrics().await?)
        };
        timeout(PROCESS_TIMEOUT, answer).await.map_err(Error::failed)?
    }
}

/// Asks the Finder which classes offer metrics.
///
/// The Finder never resolves a class name to a process of a user who may only look. Going by class
/// therefore keeps such users from adding metrics or delaying a scrape.
async fn find_sources(router: &Router) -> Result<BTreeSet<String>, Error> {
    let channel = router.channel("finder");
    let targets = channel.call_args(finder::LIST_TARGETS, &Args::new()).await?;
    let classes: BTreeSet<&str> =
        targets.texts("target_names")?.into_iter().map(class_of).collect();

    let mut sources = BTreeSet::new();
    for class in classes {
        let args = Args::new().with("target_name", class);
        let Ok(listing) = channel.call_args(finder::LIST_XRLS, &args).await else { continue };
        let is_get_metrics = |xrl: &&str| source::METHODS.iter().any(|name| xrl.ends_with(name));
        if listing.texts("xrls")?.iter().any(is_get_metrics) {
            sources.insert(class.to_owned());
        }
    }
    Ok(sources)
}

/// An instance is named `class-key@host`, or else by its class alone.
fn class_of(instance: &str) -> &str {
    let Some((name, _host)) = instance.split_once('@') else { return instance };
    name.rsplit_once('-').map_or(name, |(class, _key)| class)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_class_name_is_never_the_name_of_another_instance() {
        for (instance, class) in [
            ("static_routes-0f3a@127.0.0.1", "static_routes"),
            ("is-is-0f3a@::1", "is-is"),
            ("finder", "finder"),
            ("xorpsh-a@b-c@d", "xorpsh"),
        ] {
            assert_eq!(class_of(instance), class);
        }
    }
}
