//! Where log lines go and how much they say.

use std::fmt;
use std::fs::File;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::OnceLock;

use anyhow::{Context, bail};
use clap::ValueEnum;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields, MakeWriter};
use tracing_subscriber::prelude::*;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::{Layer, Registry, reload};

use super::syslog::{Selector, Syslog};

const LEVEL_VARIABLE: &str = "XORP_LOG_LEVEL";
const OUTPUT_VARIABLE: &str = "XORP_LOG_OUTPUT";
const VERBOSITY_VARIABLE: &str = "XORP_LOG_VERBOSITY";

/// The logging flags of every process.
#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Logging")]
pub struct LogFlags {
    /// error, warn, info, debug or trace, also by module: info,xdp=debug
    #[arg(long = "log-level", value_name = "FILTER", env = LEVEL_VARIABLE)]
    #[arg(default_value = "info", value_parser = parse_filter)]
    pub level: Targets,
    /// Log at debug level
    #[arg(short, long)]
    pub verbose: bool,
    /// Where to log (repeatable): `stderr`, `file:PATH`, `json`, `json:PATH`, `journald`, `syslog`
    /// or `syslog:FACILITY.PRIORITY` [default: stderr]
    #[arg(long = "log", value_name = "OUTPUT", env = OUTPUT_VARIABLE, value_delimiter = '\n')]
    pub outputs: Vec<Output>,
    /// How much a line says about its origin
    #[arg(long = "log-verbosity", env = VERBOSITY_VARIABLE, default_value = "low")]
    pub verbosity: Verbosity,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Verbosity {
    /// Time, level and process name
    Low,
    /// Also the process id and module
    Medium,
    /// Also the source file and line
    High,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Output {
    Stderr,
    File(PathBuf),
    /// One object a line, to a file or else to stderr.
    Json(Option<PathBuf>),
    Journald,
    Syslog(Selector),
}

impl FromStr for Output {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let path = |path| std::path::absolute(path).map_err(|error| error.to_string());
        match text.split_once(':').map_or((text, None), |(kind, rest)| (kind, Some(rest))) {
            ("stderr", None) => Ok(Self::Stderr),
            ("file", Some(file)) => path(file).map(Self::File),
            ("json", file) => file.map(path).transpose().map(Self::Json),
            ("journald", None) => Ok(Self::Journald),
            ("syslog", selector) => selector.unwrap_or("daemon").parse().map(Self::Syslog),
            _ => {
                Err("expected stderr, file:PATH, json[:PATH], journald or syslog[:FACILITY]".into())
            }
        }
    }
}

impl fmt::Display for Output {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Stderr => f.write_str("stderr"),
            Self::File(path) => write!(f, "file:{}", path.display()),
            Self::Json(None) => f.write_str("json"),
            Self::Json(Some(path)) => write!(f, "json:{}", path.display()),
            Self::Journald => f.write_str("journald"),
            Self::Syslog(selector) => write!(f, "syslog:{selector}"),
        }
    }
}

impl LogFlags {
    fn filter(&self) -> Targets {
        let filter = self.level.clone();
        if self.verbose { filter.with_default(Level::DEBUG) } else { filter }
    }

    fn outputs(&self) -> &[Output] {
        if self.outputs.is_empty() { &[Output::Stderr] } else { &self.outputs }
    }

    /// The environment in which a child process logs as this one does.
    pub fn environment(&self) -> [(&'static str, String); 3] {
        let outputs: Vec<String> = self.outputs().iter().map(Output::to_string).collect();
        [
            (LEVEL_VARIABLE, self.filter().to_string()),
            (OUTPUT_VARIABLE, outputs.join("\n")),
            (VERBOSITY_VARIABLE, format!("{:?}", self.verbosity).to_lowercase()),
        ]
    }
}

/// A bare word must be a level: taken as a module name, a typo would silence everything else.
pub fn parse_filter(text: &str) -> anyhow::Result<Targets> {
    for part in text.split(',').filter(|part| !part.contains('=')) {
        if part != "off" && part.parse::<Level>().is_err() {
            bail!("{part:?} is not off, error, warn, info, debug or trace");
        }
    }
    let filter: Targets = text.parse()?;
    Ok(if filter.default_level().is_some() { filter } else { filter.with_default(Level::INFO) })
}

static FILTER: OnceLock<reload::Handle<Targets, Registry>> = OnceLock::new();

fn filter_handle() -> anyhow::Result<&'static reload::Handle<Targets, Registry>> {
    FILTER.get().context("this process does not log")
}

/// The filter in force.
pub fn level() -> anyhow::Result<String> {
    Ok(filter_handle()?.with_current(Targets::to_string)?)
}

/// Replaces the filter.
pub fn set_level(filter: &str) -> anyhow::Result<()> {
    Ok(filter_handle()?.reload(parse_filter(filter)?)?)
}

/// Opens the outputs and sends `tracing`'s events to them.
pub(super) fn start(name: &str, flags: &LogFlags) -> anyhow::Result<()> {
    let (filter, handle) = reload::Layer::new(flags.filter());
    let outputs = flags.outputs().iter().map(|output| {
        open(output, name, flags.verbosity).with_context(|| format!("cannot log to {output}"))
    });
    let outputs = outputs.collect::<anyhow::Result<Vec<_>>>()?;
    tracing_subscriber::registry().with(filter).with(outputs).try_init()?;
    FILTER.get_or_init(|| handle);
    Ok(())
}

type AnyLayer<S> = Box<dyn Layer<S> + Send + Sync>;

fn open<S>(output: &Output, name: &str, verbosity: Verbosity) -> std::io::Result<AnyLayer<S>>
where
    S: Subscriber + for<'a> LookupSpan<'a>,
{
    let append = |path| File::options().create(true).append(true).mode(0o640).open(path);
    let style = |shape| Style { process: name.to_owned(), verbosity, shape };
    Ok(match output {
        Output::Stderr => layer(std::io::stderr, style(Shape::Line)),
        Output::File(path) => layer(append(path)?, style(Shape::Line)),
        Output::Json(None) => layer(std::io::stderr, style(Shape::Json)),
        Output::Json(Some(path)) => layer(append(path)?, style(Shape::Json)),
        Output::Journald => tracing_journald::layer()?.with_syslog_identifier(name.into()).boxed(),
        Output::Syslog(selector) => layer(Syslog::open(name, *selector)?, style(Shape::Bare)),
    })
}

fn layer<S, W>(writer: W, style: Style) -> AnyLayer<S>
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    W: for<'a> MakeWriter<'a> + Send + Sync + 'static,
{
    let layer = tracing_subscriber::fmt::layer().log_internal_errors(false);
    layer.with_writer(writer).event_format(style).boxed()
}

enum Shape {
    Line,
    /// The message alone, for an output that adds time and origin itself.
    Bare,
    Json,
}

struct Style {
    process: String,
    verbosity: Verbosity,
    shape: Shape,
}

impl Style {
    fn write_origin(&self, out: &mut Writer<'_>, event: &Event<'_>) -> fmt::Result {
        let origin = event.metadata();
        write!(out, "{:.3} {:>5} {}", jiff::Timestamp::now(), origin.level(), self.process)?;
        if self.verbosity >= Verbosity::Medium {
            write!(out, "[{}] {}", std::process::id(), origin.target())?;
        }
        if let (Verbosity::High, Some(file), Some(line)) =
            (self.verbosity, origin.file(), origin.line())
        {
            write!(out, " {file}:{line}")?;
        }
        out.write_str(": ")
    }

    /// The JSON format of `tracing-subscriber` is not used, because its keys cannot be set to these.
    fn json(&self, event: &Event<'_>) -> serde_json::Value {
        let mut object = serde_json::json!({
            "time": jiff::Timestamp::now().to_string(),
            "level": event.metadata().level().as_str(),
            "process": self.process,
            "pid": std::process::id(),
            "module": event.metadata().target(),
        });
        event.record(&mut |field: &tracing::field::Field, value: &dyn fmt::Debug| {
            let text = format!("{value:?}").into();
            match field.name() {
                "message" => object["message"] = text,
                name => object["fields"][name] = text,
            }
        });
        object
    }
}

impl<S, N> FormatEvent<S, N> for Style
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        cx: &FmtContext<'_, S, N>,
        mut out: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        match self.shape {
            Shape::Json => return writeln!(out, "{}", self.json(event)),
            Shape::Line => self.write_origin(&mut out, event)?,
            Shape::Bare => {}
        }
        let mut message = String::new();
        cx.format_fields(Writer::new(&mut message), event)?;
        // Indented, no text inside a message can pass for a log line of its own.
        writeln!(out, "{}", message.replace('\r', "\\r").replace('\n', "\n  "))
    }
}
