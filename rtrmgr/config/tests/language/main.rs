//! Templates, configurations and plans, from text to text.

#![cfg(test)]

mod editing;
mod files;
mod plans;
mod templates;
mod warnings;

use rtrmgr_config::{Config, Templates};

fn templates(text: &str) -> Templates {
    Templates::parse([("test.tp", text)]).unwrap_or_else(|errors| panic!("{errors}"))
}

#[track_caller]
fn config(templates: &Templates, text: &str) -> Config {
    Config::parse(templates, text).unwrap_or_else(|errors| panic!("{errors}")).0
}

#[track_caller]
fn errors(templates: &Templates, text: &str) -> String {
    Config::parse(templates, text).unwrap_err().in_file("config.boot").to_string()
}
