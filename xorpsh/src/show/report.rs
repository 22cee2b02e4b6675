//! Printing one set of facts as text or as JSON.

use std::fmt::Display;
use std::io::{self, BufWriter, Write};

use indicatif::HumanCount;
use serde_json::Value;

use crate::output::printable;

pub(super) struct Report {
    sink: BufWriter<io::Stdout>,
    pub json: bool,
    /// How many elements the list that is being streamed has so far.
    pub listed: u64,
}

impl Report {
    pub(super) fn new(json: bool) -> Self {
        Self { sink: BufWriter::with_capacity(32 << 10, io::stdout()), json, listed: 0 }
    }

    pub(super) fn line(&mut self, text: impl Display) -> anyhow::Result<()> {
        Ok(writeln!(self.sink, "{}", printable(text.to_string().trim_end()))?)
    }

    pub(super) fn flush(&mut self) -> anyhow::Result<()> {
        Ok(self.sink.flush()?)
    }

    /// Prints `facts` as JSON, or else what `text` makes of them.
    pub(super) fn either(
        &mut self,
        facts: &Value,
        text: impl FnOnce(&mut Self) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        if self.json {
            format!("{facts:#}").lines().try_for_each(|line| self.line(line))
        } else {
            text(self)
        }
    }

    /// Adds to a JSON list, called `name`, that is too long to hold.
    pub(super) fn element(&mut self, name: &str, element: &Value) -> anyhow::Result<()> {
        if self.listed == 0 {
            self.line(format_args!("{{\"{name}\": ["))?;
        }
        self.line(format_args!("{}{element}", if self.listed == 0 { " " } else { "," }))
    }

    /// Ends that list, and after any `more` members the object around it.
    pub(super) fn end_list(&mut self, name: &str, more: &str) -> anyhow::Result<()> {
        let start = if self.listed == 0 { format!("{{\"{name}\": [") } else { String::new() };
        self.line(format_args!("{start}]{more}}}"))
    }

    /// Lines up the objects in `rows`. Each column is a heading and the key of its cells.
    pub(super) fn table(&mut self, columns: &[(&str, &str)], rows: &Value) -> anyhow::Result<()> {
        let rows = rows.as_array().map_or(&[][..], Vec::as_slice);
        let mut lines = vec![String::new(); 1 + rows.len()];
        for (heading, key) in columns {
            let cell = |row: &Value| match &row[key] {
                Value::Null => "-".to_owned(),
                Value::String(text) => printable(text).into_owned(),
                Value::Number(number)
                    if *key != "pid"
                        && let Some(count) = number.as_u64() =>
                {
                    HumanCount(count).to_string()
                }
                other => other.to_string(),
            };
            let cells: Vec<_> =
                [(*heading).to_owned()].into_iter().chain(rows.iter().map(cell)).collect();
            let width = cells.iter().map(|cell| cell.chars().count()).max().unwrap_or_default();
            let is_numeric = rows.iter().any(|row| row[key].is_number());
            for (line, cell) in lines.iter_mut().zip(cells) {
                let padded = if is_numeric {
                    format!("{cell:>width$}  ")
                } else {
                    format!("{cell:width$}  ")
                };
                line.push_str(&padded);
            }
        }
        lines.iter().try_for_each(|line| self.line(line))
    }
}

/// XRLs write "none" as empty text.
pub(super) fn given(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}
