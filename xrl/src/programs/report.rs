//! What the programs behind `show` commands share: printing one set of facts as text or as JSON.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, Write};
use std::net::IpAddr;
use std::process::ExitCode;
use std::time::Duration;

use ipnet::IpNet;
use serde_json::Value;

use crate::process::{FinderFlags, block_on};
use crate::{Error, ErrorCode, Router, TargetSpec};

#[derive(clap::Args)]
pub struct ReportFlags {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    finder: FinderFlags,
}

/// The whole `main` of such a program, after its command line is read.
pub fn main(
    flags: &ReportFlags,
    body: impl AsyncFnOnce(&Router, &mut Report) -> anyhow::Result<()>,
) -> ExitCode {
    let run = async {
        let options = flags.finder.options(Duration::ZERO)?;
        let (router, _events) = Router::join(&options, TargetSpec::client("xorp_show")).await?;
        let mut out = Report::new(flags.json);
        body(&router, &mut out).await.and(out.flush())
    };
    let Err(error) = block_on(run).map_err(Into::into).flatten() else { return ExitCode::SUCCESS };
    if error
        .downcast_ref()
        .is_some_and(|error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe)
    {
        return ExitCode::SUCCESS;
    }
    complain(&match error.downcast_ref() {
        Some(Error { code: ErrorCode::CommandFailed, note }) => anyhow::anyhow!("{note}"),
        Some(_) => error.context("a module does not answer; see \"show system processes\""),
        None => error,
    });
    ExitCode::FAILURE
}

pub fn takes_colour(stream: &impl IsTerminal) -> bool {
    stream.is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_some_and(|kind| kind != "dumb")
}

/// Text that cannot steer a terminal. The escapes are JSON's, so JSON stays valid.
pub fn printable(text: &str) -> Cow<'_, str> {
    let steers = |c: char| c.is_control() && c != '\t';
    if !text.contains(steers) {
        return text.into();
    }
    let shown = |c| if steers(c) { format!("\\u{:04x}", u32::from(c)) } else { c.to_string() };
    text.chars().map(shown).collect()
}

/// Text of several lines, each [`printable`].
pub fn printable_lines(text: &str) -> String {
    text.lines().map(|line| printable(line).into_owned() + "\n").collect()
}

pub fn complain(error: &anyhow::Error) {
    let label = if takes_colour(&io::stderr()) { "\x1b[31merror:\x1b[0m" } else { "error:" };
    // There is nowhere left to report a failure to.
    let _ = write!(io::stderr(), "{label} {}", printable_lines(&format!("{error:#}")));
}

pub fn address(text: &str) -> anyhow::Result<IpAddr> {
    text.parse().map_err(|_| anyhow::anyhow!("{text:?} is not an IP address"))
}

pub fn destination(text: &str) -> anyhow::Result<IpNet> {
    let net = text.parse().or_else(|_| address(text).map(IpNet::from));
    Ok(net.map_err(|_| anyhow::anyhow!("{text:?} is neither an address nor a prefix"))?.trunc())
}

pub fn uptime(seconds: u64) -> String {
    let days = Some(seconds / 86_400).filter(|&days| days > 0).map(|days| format!("{days}d "));
    format!(
        "{}{:02}:{:02}:{:02}",
        days.unwrap_or_default(),
        seconds / 3600 % 24,
        seconds / 60 % 60,
        seconds % 60
    )
}

fn with_commas(count: u64) -> String {
    if count < 1000 {
        count.to_string()
    } else {
        format!("{},{:03}", with_commas(count / 1000), count % 1000)
    }
}

pub struct Report {
    sink: BufWriter<io::Stdout>,
    pub json: bool,
    /// How many elements the list that is being streamed has so far.
    pub listed: u64,
}

impl Report {
    fn new(json: bool) -> Self {
        Self { sink: BufWriter::with_capacity(32 << 10, io::stdout()), json, listed: 0 }
    }

    pub fn line(&mut self, text: impl Display) -> anyhow::Result<()> {
        Ok(writeln!(self.sink, "{}", printable(text.to_string().trim_end()))?)
    }

    pub fn flush(&mut self) -> anyhow::Result<()> {
        Ok(self.sink.flush()?)
    }

    /// Prints `facts` as JSON, or else what `text` makes of them.
    pub fn either(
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
    pub fn element(&mut self, name: &str, element: &Value) -> anyhow::Result<()> {
        if self.listed == 0 {
            self.line(format_args!("{{\"{name}\": ["))?;
        }
        self.line(format_args!("{}{element}", if self.listed == 0 { " " } else { "," }))
    }

    /// Ends that list, and after any `more` members the object around it.
    pub fn end_list(&mut self, name: &str, more: &str) -> anyhow::Result<()> {
        let start = if self.listed == 0 { format!("{{\"{name}\": [") } else { String::new() };
        self.line(format_args!("{start}]{more}}}"))
    }

    /// Lines up the objects in `rows`. Each column is a heading and the key of its cells.
    pub fn table(&mut self, columns: &[(&str, &str)], rows: &Value) -> anyhow::Result<()> {
        table_lines(columns, rows).iter().try_for_each(|line| self.line(line))
    }
}

/// The spaces that make `text` fill `width` characters.
///
/// Use this for a width that depends on the data, because `format!` panics at one above 65,535.
pub fn padding(text: &str, width: usize) -> String {
    " ".repeat(width.saturating_sub(text.chars().count()))
}

fn table_lines(columns: &[(&str, &str)], rows: &Value) -> Vec<String> {
    let rows = rows.as_array().map_or(&[][..], Vec::as_slice);
    let mut lines = vec![String::new(); 1 + rows.len()];
    for &(heading, key) in columns {
        let body = rows.iter().map(|row| cell(row, key));
        let cells: Vec<_> = [heading.to_owned()].into_iter().chain(body).collect();
        let width = cells.iter().map(|cell| cell.chars().count()).max().unwrap_or_default();
        let is_numeric = rows.iter().any(|row| row[key].is_number());

        for (line, cell) in lines.iter_mut().zip(cells) {
            let padding = padding(&cell, width);
            line.extend(if is_numeric { [padding, cell] } else { [cell, padding] });
            line.push_str("  ");
        }
    }
    lines
}

fn cell(row: &Value, key: &str) -> String {
    match &row[key] {
        Value::Null => "-".to_owned(),
        Value::String(text) => printable(text).into_owned(),
        Value::Number(number)
            if key != "pid"
                && let Some(count) = number.as_u64() =>
        {
            with_commas(count)
        }
        other => other.to_string(),
    }
}

/// XRLs write "none" as empty text.
pub fn given(text: &str) -> Option<&str> {
    Some(text).filter(|text| !text.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cell_of_any_width_is_lined_up() {
        let long = "é".repeat(65_536);
        let rows =
            serde_json::json!([{ "text": long, "count": 1 }, { "text": "b", "count": 12_345 }]);
        let lines = table_lines(&[("Text", "text"), ("N", "count")], &rows);
        assert_eq!(lines[1], format!("{long}       1  "));
        assert_eq!(lines[2], format!("b{}  12,345  ", " ".repeat(65_535)));
    }
}
