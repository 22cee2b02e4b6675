//! Stopping after each screenful.

use std::io::{self, Write};

use rustix::termios::{self, OptionalActions};

const PROMPT: &str = "--More-- (Space: page, Enter: line, G: all, q: quit)";

pub(super) struct Pager {
    /// Rows that may be written before the next stop.
    room: usize,
    columns: usize,
}

/// Rows for output, and columns.
fn size() -> (usize, usize) {
    match termios::tcgetwinsize(io::stdout()) {
        Ok(size) if size.ws_row > 1 && size.ws_col > 0 => {
            ((size.ws_row - 1).into(), size.ws_col.into())
        }
        _ => (23, 80),
    }
}

/// Prompts, and waits for a key. Ctrl-C is one like any other.
fn ask(out: &mut impl Write, columns: usize) -> io::Result<u8> {
    let usual = termios::tcgetattr(io::stdin())?;
    let mut raw = usual.clone();
    raw.make_raw();
    raw.output_modes = usual.output_modes;
    termios::tcsetattr(io::stdin(), OptionalActions::Now, &raw)?;
    let prompt = &PROMPT[..PROMPT.len().min(columns - 1)];
    let mut key = [b'q'];
    let asked = write!(out, "{prompt}").and_then(|()| out.flush());
    let read = asked.and_then(|()| Ok(rustix::io::read(io::stdin(), &mut key)?));
    termios::tcsetattr(io::stdin(), OptionalActions::Now, &usual)?;
    write!(out, "\r{:1$}\r", "", prompt.len())?;
    read.map(|_| key[0])
}

impl Pager {
    pub(super) fn new() -> Self {
        let (room, columns) = size();
        Self { room, columns }
    }

    /// Waits until `line` may be written. Returns false if the reader has had enough.
    pub(super) fn wait_for_room(&mut self, out: &mut impl Write, line: &str) -> io::Result<bool> {
        const CTRL_C: u8 = 3;
        const CTRL_D: u8 = 4;
        while self.room == 0 {
            match ask(out, self.columns)? {
                b' ' => *self = Self::new(),
                b'\r' | b'\n' | b'j' => self.room = 1,
                b'G' => self.room = usize::MAX,
                b'q' | b'Q' | CTRL_C | CTRL_D => return Ok(false),
                _ => {}
            }
        }
        let width = line
            .chars()
            .fold(0_usize, |at, c| (at + 1).next_multiple_of(if c == '\t' { 8 } else { 1 }));
        self.room = self.room.saturating_sub(width.div_ceil(self.columns).max(1));
        Ok(true)
    }
}
