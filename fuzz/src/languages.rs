//! Configurations, templates and operational commands.

use std::sync::LazyLock;

use rtrmgr_config::{CommitPlan, Config, Detail, Templates, Type, decode, operational};
use rtrmgr_config::{quote, split_words};

pub(crate) static TEMPLATES: LazyLock<Templates> = LazyLock::new(|| Templates::built_in().unwrap());

/// What is accepted can be planned, and saved without loss.
fn configure(templates: &Templates, text: &str) {
    let config = match Config::parse(templates, text) {
        Ok((config, _)) => config,
        Err(errors) => return assert!(!errors.to_string().is_empty()),
    };
    let saved = config.render(templates, Detail::Exact);
    let (read, _) =
        Config::parse(templates, &saved).unwrap_or_else(|error| panic!("{saved}{error}"));
    assert_eq!(read.render(templates, Detail::Exact), saved);
    let empty = Config::default();
    drop((
        CommitPlan::new(templates, &empty, &config),
        CommitPlan::new(templates, &config, &empty),
    ));
}

pub(crate) fn config(bytes: &[u8]) {
    if let Ok(text) = decode(bytes) {
        configure(&TEMPLATES, &text);
    }
}

/// A template, a listing and a configuration, with `---` between them.
pub(crate) fn templates(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let mut parts = text.split("---");
    let [template, listing, config] = [(); 3].map(|()| parts.next().unwrap_or_default());
    if let Ok(templates) = Templates::parse([("fuzz.tp", template)]) {
        drop(templates.check_xrls([listing]));
        configure(&templates, config);
    }
}

pub(crate) fn commands(bytes: &[u8]) {
    for command in operational::parse(&String::from_utf8_lossy(bytes)).unwrap_or_default() {
        let typed = |word: &str| command.arguments(&vec![word.to_owned(); command.parts.len()]);
        assert_eq!(typed("a b; $1 \"c").len(), typed("a").len());
    }
}

pub(crate) fn values(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    for kind in Type::ALL {
        if let Some(value) = kind.canonical(&text) {
            assert_eq!(kind.canonical(&value), Some(value));
        }
    }
    let quoted = quote(&text).to_string();
    let words = split_words(&quoted).unwrap();
    assert!(words.len() == 1 && words[0].text == text, "{quoted}");
}
