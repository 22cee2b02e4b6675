//! Where log lines go and how much they say.

use std::collections::BTreeMap;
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
        Output::Json(None) => json_layer(std::io::stderr, name),
        Output::Json(Some(path)) => json_layer(append(path)?, name),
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

fn json_layer<S, W>(writer: W, process: &str) -> AnyLayer<S>
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    W: for<'a> MakeWriter<'a> + Send + Sync + 'static,
{
    let mut layer = json_subscriber::JsonLayer::new(writer);
    layer.with_level("level").with_target("module");
    layer.add_static_field("process", process.into());
    layer.add_static_field("pid", std::process::id().into());
    layer.add_dynamic_field("time", |_, _| Some(jiff::Timestamp::now().to_string()));
    layer.add_dynamic_field("message", |event, _| fields_as_text(event).remove("message"));
    layer.add_dynamic_field("fields", |event, _| {
        let mut fields = fields_as_text(event);
        fields.remove("message");
        (!fields.is_empty()).then_some(fields)
    });
    layer.boxed()
}

fn fields_as_text(event: &Event<'_>) -> BTreeMap<&'static str, String> {
    let mut fields = BTreeMap::new();
    event.record(&mut |field: &tracing::field::Field, value: &dyn fmt::Debug| {
        fields.insert(field.name(), format!("{value:?}"));
    });
    fields
}

enum Shape {
    Line,
    /// The message alone, for an output that adds time and origin itself.
    Bare,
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
            Shape::Line => self.write_origin(&mut out, event)?,
            Shape::Bare => {}
        }
        let mut message = String::new();
        cx.format_fields(Writer::new(&mut message), event)?;
        // Indented, no text inside a message can pass for a log line of its own.
        writeln!(out, "{}", message.replace('\r', "\\r").replace('\n', "\n  "))
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn a_json_line_has_the_released_keys_and_its_fields_as_text() {
        let (mut reader, writer) = std::io::pipe().unwrap();
        let writer = File::from(std::os::fd::OwnedFd::from(writer));
        tracing::subscriber::with_default(
            Registry::default().with(json_layer(writer, "rib")),
            || {
                tracing::warn!(count = 2, peer = %"192.0.2.1", "a \"quoted\"\nline");
                tracing::info!("plain");
            },
        );
        let mut text = String::new();
        reader.read_to_string(&mut text).unwrap();

        let without_time = |line| {
            let mut object: Value = serde_json::from_str(line).unwrap();
            let time = object.as_object_mut().unwrap().remove("time").unwrap();
            time.as_str().unwrap().parse::<jiff::Timestamp>().unwrap();
            object
        };
        let (pid, module) = (std::process::id(), module_path!());
        let expected = [
            json!({"level": "WARN", "process": "rib", "pid": pid, "module": module,
                "message": "a \"quoted\"\nline", "fields": {"count": "2", "peer": "192.0.2.1"}}),
            json!({"level": "INFO", "process": "rib", "pid": pid, "module": module, "message": "plain"}),
        ];
        assert_eq!(text.lines().map(without_time).collect::<Vec<_>>(), expected);
    }
}
