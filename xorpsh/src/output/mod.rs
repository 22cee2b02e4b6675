//! A command's output, on its way through the pipes and the pager to the screen.

mod pager;
mod pipes;

use std::io::{self, BufWriter, IsTerminal, Write};

use pager::Pager;
use pipes::Filter;
pub(crate) use pipes::{Layout, Pipes, commit_number};
use xrl::programs::report::{complain, takes_colour};
pub(crate) use xrl::programs::report::{printable, printable_lines};

/// Ends a command whose output nobody wants any more. It is no failure.
#[derive(Debug, thiserror::Error)]
#[error("the reader has had enough")]
pub(crate) struct OutputClosed;

/// A failure that has been explained already.
#[derive(Debug, thiserror::Error)]
#[error("the command failed")]
pub(crate) struct AlreadyReported;

#[derive(Clone, Copy)]
pub(crate) enum Colour {
    Red = 31,
    Green = 32,
}

/// Says something beside the output.
pub(crate) fn print_note(text: &str) {
    // There is nowhere left to report a failure to.
    let _ = io::stderr().write_all(printable_lines(text).as_bytes());
}

pub(crate) fn report(error: &anyhow::Error) {
    if !error.is::<AlreadyReported>() {
        complain(error);
    }
}

fn written<T>(result: io::Result<T>) -> anyhow::Result<T> {
    result.map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => OutputClosed.into(),
        _ => anyhow::Error::new(error).context("cannot write the output"),
    })
}

pub(crate) struct Output {
    sink: BufWriter<io::Stdout>,
    filters: Vec<Filter>,
    pager: Option<Pager>,
    colours: bool,
    /// If JSON is wanted of a command that has only text, how many lines have gone into it.
    wrapped: Option<usize>,
}

impl Output {
    pub(crate) fn new(pipes: Pipes, pages: bool) -> Self {
        Self {
            sink: BufWriter::with_capacity(32 << 10, io::stdout()),
            filters: pipes.filters,
            pager: (pages && !pipes.no_more && io::stdout().is_terminal()).then(Pager::new),
            colours: takes_colour(&io::stdout()) && !pipes.json,
            wrapped: pipes.json.then_some(0),
        }
    }

    /// Whether JSON is wanted. If so, the caller must write it.
    pub(crate) fn take_json(&mut self) -> bool {
        self.wrapped.take().is_some()
    }

    pub(crate) fn stop_paging(&mut self) {
        self.pager = None;
    }

    pub(crate) fn line(&mut self, text: &str) -> anyhow::Result<()> {
        self.coloured(None, text)
    }

    pub(crate) fn coloured(&mut self, colour: Option<Colour>, text: &str) -> anyhow::Result<()> {
        if let Some(count) = &mut self.wrapped {
            *count += 1;
            let before = if *count == 1 { "{\"lines\": [" } else { "," };
            return self.emit(None, &format!("{before}{}", serde_json::Value::from(text)));
        }
        if self.filters.iter_mut().all(|filter| filter.passes(text)) {
            self.emit(colour, text)
        } else {
            Ok(())
        }
    }

    fn emit(&mut self, colour: Option<Colour>, text: &str) -> anyhow::Result<()> {
        let text = printable(text);
        if let Some(pager) = &mut self.pager {
            anyhow::ensure!(written(pager.wait_for_room(&mut self.sink, &text))?, OutputClosed);
        }
        written(match colour.filter(|_| self.colours) {
            Some(colour) => writeln!(self.sink, "\x1b[{}m{text}\x1b[0m", colour as u8),
            None => writeln!(self.sink, "{text}"),
        })
    }

    pub(crate) fn flush(&mut self) -> anyhow::Result<()> {
        written(self.sink.flush())
    }

    /// Writes what had to wait for the end.
    pub(crate) fn finish(mut self) -> anyhow::Result<()> {
        if let Some(count) = self.wrapped.take() {
            self.emit(None, if count == 0 { "{\"lines\": []}" } else { "]}" })?;
        }
        while !self.filters.is_empty() {
            if let Filter::Count(count) = self.filters.remove(0) {
                self.line(&format!("Count: {count} lines"))?;
            }
        }
        self.flush()
    }
}
