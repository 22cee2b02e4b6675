//! The tables that protocols declare, and `xorp_protocol_show`, which prints them.

use std::process::ExitCode;

use clap::Parser;
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use xrl::Router;
use xrl::programs::report::{self, Report, ReportFlags};
use xrl_interfaces::protocol_show_v0_1 as protocol_show;

/// The output of one `show` command.
#[derive(Debug, Serialize, Deserialize)]
pub struct Table {
    columns: Vec<(String, String)>,
    rows: Value,
    notes: Vec<String>,
}

impl Table {
    /// Each column is a heading and a key. Each row is a JSON object with those keys, and any
    /// further keys appear only in the JSON output.
    pub fn new(columns: &[(&str, &str)], rows: impl IntoIterator<Item = Value>) -> Self {
        let columns = columns.iter().map(|&(heading, key)| (heading.to_owned(), key.to_owned()));
        Self { columns: columns.collect(), rows: rows.into_iter().collect(), notes: Vec::new() }
    }

    /// Adds a line of text below the rows.
    pub fn add_note(&mut self, note: &str) {
        self.notes.push(note.to_owned());
    }

    #[must_use]
    pub fn with_notes(mut self, notes: impl IntoIterator<Item = String>) -> Self {
        self.notes.extend(notes);
        self
    }

    pub fn rows(&self) -> &[Value] {
        self.rows.as_array().map_or(&[], Vec::as_slice)
    }

    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// Keeps the rows that meet a condition `KEY=VALUE`. With `KEY|KEY=VALUE`, either may match.
    pub(crate) fn retain(&mut self, condition: &str) {
        let (keys, wanted) = condition.split_once('=').unwrap_or((condition, ""));
        if let Some(rows) = self.rows.as_array_mut() {
            rows.retain(|row| keys.split('|').any(|key| text(&row[key]) == wanted));
        }
    }

    /// Prints the table. As JSON, the rows are a list under the table's name.
    fn print(&self, name: &str, in_detail: bool, out: &mut Report) -> anyhow::Result<()> {
        let columns: Vec<_> = self.columns.iter().map(|(head, key)| (&**head, &**key)).collect();
        out.either(&json!({ name: self.rows }), |out| {
            if in_detail {
                self.rows().iter().try_for_each(|row| print_in_detail(row, out))?;
            } else {
                out.table(&columns, &self.rows().iter().map(|row| cells(row, &columns)).collect())?;
            }
            self.notes.iter().try_for_each(|note| out.line(note))
        })
    }
}

/// A value on one line, without JSON's punctuation.
fn text(value: &Value) -> String {
    match value {
        Value::Null => "-".to_owned(),
        Value::String(text) => text.clone(),
        Value::Array(values) => values.iter().map(text).join(", "),
        Value::Object(fields) => {
            fields.iter().map(|(key, value)| format!("{key} {}", text(value))).join(", ")
        }
        other => other.to_string(),
    }
}

/// A row's columns, with each list as text.
fn cells(row: &Value, columns: &[(&str, &str)]) -> Value {
    let cell = |value: &Value| if value.is_array() { text(value).into() } else { value.clone() };
    columns.iter().map(|&(_, key)| (key, cell(&row[key]))).collect()
}

/// Prints each field of a row on a line of its own, and each element of a list below that.
fn print_in_detail(row: &Value, out: &mut Report) -> anyhow::Result<()> {
    for (key, value) in row.as_object().into_iter().flatten() {
        let label = key.replace('_', " ") + ":";
        let Value::Array(elements) = value else {
            out.line(format_args!("{label:<24} {}", text(value)))?;
            continue;
        };
        out.line(label)?;
        elements.iter().try_for_each(|element| out.line(format_args!("    {}", text(element))))?;
    }
    out.line("")
}

/// Asks a target for a table, and prints it.
pub async fn print(xrl: &Router, target: &str, name: &str, out: &mut Report) -> anyhow::Result<()> {
    let reply = protocol_show::Client::new(xrl, target).get_table(name).await?;
    serde_json::from_str::<Table>(&reply)?.print(name, false, out)
}

/// Prints a table that a routing protocol declares
#[derive(Parser)]
#[command(name = "xorp_protocol_show", version)]
struct Flags {
    /// The protocol's XRL target, such as bgp
    target: String,
    /// The table's name, such as peers
    table: String,
    /// Print only the rows with these values, each given as KEY=VALUE. The word "detail" prints
    /// every field of each row, and "brief" only the table's columns
    conditions: Vec<String>,
    /// Print only the rows of this area
    #[arg(long)]
    area: Option<String>,
    /// Reset the part of the protocol's state that has the table's name, and print nothing
    #[arg(long)]
    clear: bool,
    #[command(flatten)]
    report: ReportFlags,
}

pub fn main() -> ExitCode {
    let flags = Flags::parse();
    report::main(&flags.report, async |xrl, out| {
        let client = protocol_show::Client::new(xrl, &flags.target);
        if flags.clear {
            return Ok(client.clear(&flags.table).await?);
        }
        let area = flags.area.as_ref().map(|area| format!("area={area}"));
        let words = flags.conditions.iter().chain(&area).map(String::as_str);
        let (conditions, layout): (Vec<_>, Vec<_>) = words.partition(|word| word.contains('='));
        let table: Table = serde_json::from_str(&client.get_rows(&flags.table, conditions).await?)?;
        table.print(&flags.table, layout.contains(&"detail"), out)
    })
}
