//! `call_xrl`: calls from the command line.

use std::io::{self, BufRead, BufReader, Write};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::Context;
use clap::Parser;
use serde_json::json;

use crate::locator::FINDER;
use crate::process::{self, FinderFlags};
use crate::{Args, Error, ErrorCode, Router, TargetSpec, Value, Xrl, finder};

const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Calls XRLs in order and prints their results, stopping at the first failure
#[derive(Parser)]
#[command(name = "call_xrl", version, after_help = AFTER_HELP)]
struct Flags {
    /// XRLs, or with -f the files that hold them, or with -l the targets to list
    #[arg(value_name = "XRL", required_unless_present_any = ["files", "list"])]
    words: Vec<String>,
    /// Read XRLs from files, one a line; with no file or "-", from standard input
    #[arg(short, long)]
    files: bool,
    /// List the targets, or the methods of the targets named
    #[arg(short, long, conflicts_with = "files")]
    list: bool,
    /// Print one JSON value for each call or listing
    #[arg(short, long)]
    json: bool,
    /// Try again this often, a second apart, if the target is missing or does not reply
    #[arg(short, long, value_name = "COUNT", default_value_t = 0)]
    retries: u32,
    /// Wait this long for each reply
    #[arg(short, long, value_name = "SECONDS", default_value = "10", value_parser = process::seconds)]
    wait: Duration,
    #[command(flatten)]
    finder: FinderFlags,
}

const AFTER_HELP: &str = "Example:
  call_xrl 'fea/fti/0.2/lookup_route_by_dest4?dst:ipv4=192.0.2.1'

Exit status: 0 on success, 3 if a call failed, 2 for wrong flags, and 1 for anything else.";

/// The command line, for the manual.
pub fn command() -> clap::Command {
    <Flags as clap::CommandFactory>::command()
}

pub fn main() -> ExitCode {
    let flags = Flags::parse();
    let Err(error) = process::block_on(run(&flags)).map_err(anyhow::Error::from).flatten() else {
        return ExitCode::SUCCESS;
    };
    let failed_call = error.downcast_ref::<Error>();
    if let Some(Error { code, note }) = failed_call.filter(|_| flags.json) {
        let error = json!({ "code": *code as u32, "message": code.message(), "note": note });
        // The exit status reports the failure even if nobody reads this.
        let _ = writeln!(io::stdout(), "{}", json!({ "error": error }));
    }
    if error
        .downcast_ref()
        .is_none_or(|error: &io::Error| error.kind() != io::ErrorKind::BrokenPipe)
    {
        eprintln!("call_xrl: {error:#}");
    }
    ExitCode::from(if failed_call.is_some() { 3 } else { 1 })
}

async fn run(flags: &Flags) -> anyhow::Result<()> {
    // A typo in the last XRL must not leave the earlier ones done.
    let xrls = flags.words.iter().filter(|_| !flags.files && !flags.list);
    let xrls = xrls.map(|word| word.parse()).collect::<Result<Vec<Xrl>, _>>()?;
    let options = flags.finder.options(RETRY_PAUSE * flags.retries)?;
    let join = Router::join(&options, TargetSpec::client("call_xrl"));
    let joined = tokio::time::timeout(options.connect_timeout + flags.wait, join).await;
    let (router, _events) = joined.context("the Finder does not answer")??;
    let caller = Caller { router, flags };
    match flags.words.as_slice() {
        [] if flags.list => caller.list(finder::LIST_TARGETS, Args::new(), "target_names").await?,
        [] => caller.call_file("-").await?,
        targets if flags.list => {
            for target in targets {
                caller
                    .list(finder::LIST_XRLS, Args::new().with("target_name", target), "xrls")
                    .await?;
            }
        }
        files if flags.files => {
            for file in files {
                caller.call_file(file).await?;
            }
        }
        _ => {
            for xrl in &xrls {
                caller.call_and_print(xrl).await?;
            }
        }
    }
    Ok(())
}

struct Caller<'a> {
    router: Router,
    flags: &'a Flags,
}

impl Caller<'_> {
    async fn call(&self, xrl: &Xrl) -> anyhow::Result<Args> {
        let mut retries = self.flags.retries;
        loop {
            let result = tokio::time::timeout(self.flags.wait, self.router.call(xrl)).await;
            let result = result.unwrap_or_else(|_| {
                let note = format!("after {:?}; -w waits longer", self.flags.wait);
                Err(Error::new(ErrorCode::ReplyTimedOut, note))
            });
            match result {
                Err(Error {
                    code: ErrorCode::ResolveFailed | ErrorCode::ReplyTimedOut, ..
                }) if retries > 0 => {
                    retries -= 1;
                    tokio::time::sleep(RETRY_PAUSE).await;
                }
                result => return result.with_context(|| format!("{}/{}", xrl.target, xrl.method)),
            }
        }
    }

    async fn call_and_print(&self, xrl: &Xrl) -> anyhow::Result<()> {
        let results = self.call(xrl).await?;
        if self.flags.json {
            let fields = results.0.iter().map(|atom| (atom.name.clone(), to_json(&atom.value)));
            writeln!(io::stdout(), "{}", fields.collect::<serde_json::Value>())?;
        } else if !results.0.is_empty() {
            writeln!(io::stdout(), "{results}")?;
        }
        Ok(())
    }

    async fn call_file(&self, name: &str) -> anyhow::Result<()> {
        let mut lines = read_lines(name).with_context(|| format!("cannot read {name}"))?;
        let mut xrl = String::new();
        let mut number = 0;
        while let Some(line) = lines.recv().await {
            number += 1;
            let place = || format!("{name}:{number}");
            let line = line.context("expected UTF-8 text").with_context(place)?;
            let line = line.trim_start_matches('\u{feff}').trim();
            if line.starts_with('#') {
                continue;
            }
            xrl.push_str(line.trim_end_matches('\\').trim_end());
            if !line.ends_with('\\') && !xrl.is_empty() {
                let xrl = std::mem::take(&mut xrl).parse().with_context(place)?;
                self.call_and_print(&xrl).await.with_context(place)?;
            }
        }
        anyhow::ensure!(xrl.is_empty(), "{name}:{number}: the file ends in a continued line");
        Ok(())
    }

    async fn list(&self, method: &str, args: Args, result: &str) -> anyhow::Result<()> {
        let results = self.call(&Xrl::new(FINDER, method, args)).await?;
        let mut names = results.texts(result)?;
        names.retain(|&name| name != self.router.instance());
        let text = if self.flags.json { json!(names).to_string() } else { names.join("\n") };
        Ok(writeln!(io::stdout(), "{text}")?)
    }
}

/// Reads on a thread, so that keepalives are answered while standard input is silent.
fn read_lines(name: &str) -> io::Result<tokio::sync::mpsc::Receiver<io::Result<String>>> {
    let file: Box<dyn io::Read + Send> =
        if name == "-" { Box::new(io::stdin()) } else { Box::new(std::fs::File::open(name)?) };
    let (sender, receiver) = tokio::sync::mpsc::channel(256);
    std::thread::spawn(move || {
        BufReader::new(file).lines().try_for_each(|line| sender.blocking_send(line))
    });
    Ok(receiver)
}

fn to_json(value: &Value) -> serde_json::Value {
    match value {
        Value::I32(number) => json!(number),
        Value::U32(number) => json!(number),
        Value::I64(number) => json!(number),
        Value::U64(number) => json!(number),
        Value::Fp64(number) if number.is_finite() => json!(number),
        Value::Bool(flag) => json!(flag),
        Value::Binary(bytes) => json!(hex::encode(bytes)),
        Value::List(atoms) => atoms.iter().map(|atom| to_json(&atom.value)).collect(),
        other => json!(other.to_string()),
    }
}
