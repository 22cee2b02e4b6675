//! The tables that protocols declare, and `xorp_protocol_show`, which prints them.

use std::process::ExitCode;

use clap::Parser;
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
}

/// Asks a target for a table, and prints it. As JSON, the rows are a list under the table's name.
pub async fn print(xrl: &Router, target: &str, name: &str, out: &mut Report) -> anyhow::Result<()> {
    let reply = protocol_show::Client::new(xrl, target).get_table(name).await?;
    let Table { columns, rows, notes } = serde_json::from_str(&reply)?;
    let columns: Vec<_> = columns.iter().map(|(heading, key)| (&**heading, &**key)).collect();
    out.either(&json!({ name: rows }), |out| {
        out.table(&columns, &rows)?;
        notes.iter().try_for_each(|note| out.line(note))
    })
}

/// Prints a table that a routing protocol declares
#[derive(Parser)]
#[command(name = "xorp_protocol_show", version)]
struct Flags {
    /// The protocol's XRL target, such as bgp
    target: String,
    /// The table's name, such as peers
    table: String,
    #[command(flatten)]
    report: ReportFlags,
}

pub fn main() -> ExitCode {
    let flags = Flags::parse();
    report::main(&flags.report, async |xrl, out| print(xrl, &flags.target, &flags.table, out).await)
}
