//! Compares the JSON fields and the metrics of two routers in the same state.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;

use anyhow::{Context, ensure};
use rtrmgr_config::operational::{self, Part};
use serde_json::Value;

use super::{CONFIG, Outcome, Release, await_convergence, json, lab_with_peer};
use crate::lab::{Router, time_limit};

/// The commands that print JSON and are built into the shell, so that no `.cmds` file lists them.
const SHELL_COMMANDS: [&str; 2] =
    ["show configuration", "configure\nset fea xdp mode off\nshow | compare"];

/// What a router's machine-readable output holds, as one line for each field, metric or label.
struct Schemas {
    json: BTreeSet<String>,
    metrics: BTreeSet<String>,
}

pub(super) fn check(release: &Release, today: &Path) -> anyhow::Result<Vec<Outcome>> {
    let commands = show_commands(&release.templates)?;
    let old = Schemas::of(&release.programs, &commands).context("the released router")?;
    let new = Schemas::of(today, &commands).context("today's router")?;

    let fields = is_subset(&old.json, &new.json)
        .map(|()| format!("{} commands still print every field, with its type", commands.len()));
    let metrics = is_subset(&old.metrics, &new.metrics)
        .map(|()| format!("all {} names and labels are still served", old.metrics.len()));
    Ok(vec![("JSON", fields), ("metrics", metrics)])
}

fn is_subset(released: &BTreeSet<String>, today: &BTreeSet<String>) -> anyhow::Result<()> {
    ensure!(!released.is_empty(), "the released router has shown nothing to compare");
    let missing: Vec<&str> = released.difference(today).map(String::as_str).collect();
    ensure!(missing.is_empty(), "these are gone:\n  {}", missing.join("\n  "));
    Ok(())
}

impl Schemas {
    /// Boots the router in `programs` in a lab of its own, and reads everything from it.
    fn of(programs: &Path, commands: &[String]) -> anyhow::Result<Self> {
        let (lab, _peer) = lab_with_peer()?;
        let router = Router::boot(&lab.router, programs, CONFIG)?;
        await_convergence(&lab, &router)?;

        let mut fields = BTreeSet::new();
        for command in commands {
            let name = command.lines().last().unwrap_or_default();
            add_fields(&format!("{name}: "), &json(&router, command)?, &mut fields);
        }
        Ok(Self { json: fields, metrics: names_and_labels(&scrape(&router)?) })
    }
}

/// Returns every way to write each `show` command that the `.cmds` files in `dir` define.
fn show_commands(dir: &Path) -> anyhow::Result<Vec<String>> {
    let mut lines = Vec::from(SHELL_COMMANDS.map(str::to_owned));
    for entry in std::fs::read_dir(dir).with_context(|| format!("cannot read {}", dir.display()))? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "cmds") {
            let commands = operational::parse(&std::fs::read_to_string(path)?)?;
            let with_json = commands.iter().filter(|command| command.json.is_some());
            let all = with_json.flat_map(|command| spellings(&command.parts));
            lines.extend(all.filter(|line| line.starts_with("show ")));
        }
    }
    Ok(lines)
}

/// Returns a command with each combination of its keywords, and with values that the lab has.
fn spellings(parts: &[Part]) -> Vec<String> {
    let Some((last, before)) = parts.split_last() else { return vec![String::new()] };
    let words = match last {
        Part::Keywords(keywords) => keywords.iter().map(String::as_str).collect(),
        Part::Any(name) if name == "<protocol>" => vec!["ebgp"],
        Part::Any(_) => vec!["198.18.0.1", "100.64.0.1", "2001:2::1"],
        Part::Configured(path) if path.iter().any(|step| step == "peer") => vec!["10.0.2.2"],
        Part::Configured(_) => vec!["r0"],
    };
    let extend = |start: String| {
        words.iter().map(move |word| format!("{start} {word}").trim_start().to_owned())
    };
    spellings(before).into_iter().flat_map(extend).collect()
}

/// Adds the path of `value` and of each field below it. Unless it is null, each also has its type.
fn add_fields(path: &str, value: &Value, fields: &mut BTreeSet<String>) {
    fields.insert(path.to_owned());
    let kind = match value {
        Value::Null => return,
        Value::Bool(_) => "boolean",
        Value::Number(_) => "number",
        Value::String(_) => "string",
        Value::Array(elements) => {
            for element in elements {
                add_fields(&format!("{path}[]"), element, fields);
            }
            "array"
        }
        Value::Object(members) => {
            for (name, member) in members {
                add_fields(&format!("{path}.{name}"), member, fields);
            }
            "object"
        }
    };
    fields.insert(format!("{path} ({kind})"));
}

fn scrape(router: &Router) -> anyhow::Result<String> {
    let response = router.namespace.enter(|| {
        let (mut stream, mut response) = (TcpStream::connect("127.0.0.1:19998")?, String::new());
        stream.set_read_timeout(Some(time_limit(std::time::Duration::from_secs(45))))?;
        stream.write_all(b"GET /metrics HTTP/1.1\r\nHost: router\r\nConnection: close\r\n\r\n")?;
        stream.read_to_string(&mut response)?;
        Ok(response)
    })?;
    let (_, page) = response.split_once("\r\n\r\n").context("the metrics' page has no body")?;
    Ok(page.to_owned())
}

/// Returns `NAME` and `NAME{LABEL}` for each sample on a page in Prometheus's text format. No label
/// on the page may have a quote in its value.
fn names_and_labels(page: &str) -> BTreeSet<String> {
    let mut found = BTreeSet::new();
    for sample in page.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        let (name, rest) = sample.split_once(['{', ' ']).unwrap_or((sample, ""));
        found.insert(name.to_owned());

        let outside_quotes = rest.split('"').step_by(2);
        let labels = outside_quotes.filter_map(|text| text.strip_suffix('='));
        found.extend(labels.map(|label| format!("{name}{{{}}}", label.trim_start_matches(','))));
    }
    found
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn json_may_gain_fields_and_may_not_lose_one_or_change_its_type() {
        let fields = |value: Value| {
            let mut fields = BTreeSet::new();
            add_fields("", &value, &mut fields);
            fields
        };
        let released = fields(json!({ "rows": [{ "count": 1, "note": null }] }));
        for (today, is_compatible) in [
            (json!({ "rows": [{ "count": 2, "note": "text", "new": 1 }] }), true),
            (json!({ "rows": [{ "count": 1 }] }), false),
            (json!({ "rows": [{ "count": "1", "note": null }] }), false),
            (json!({ "rows": [] }), false),
        ] {
            let outcome = is_subset(&released, &fields(today.clone()));
            assert_eq!(outcome.is_ok(), is_compatible, "{today}");
        }
    }

    #[test]
    fn a_sample_gives_its_name_and_each_label() {
        let found = names_and_labels("# TYPE up gauge\nup 1\nroutes{a=\"x,c=\",b=\"y z\"} 2\n");
        assert_eq!(Vec::from_iter(found), ["routes", "routes{a}", "routes{b}", "up"]);
    }
}
