//! `xrl-gen`: the generator on the command line.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;
use xrl_gen::{Error, Generator, write};

/// Compiles XRL interface and target files to Rust
#[derive(Parser)]
#[command(name = "xrl-gen", version)]
enum Command {
    /// For each NAME.xif, write its clients and handler traits to `NAME_xif.rs`
    ClntGen(Inputs),
    /// For each NAME.tgt, write its targets and their interfaces to `NAME_tgt.rs`, and each
    /// target's listing to TARGET.xrls
    TgtGen(Inputs),
}

#[derive(clap::Args)]
struct Inputs {
    #[arg(required = true)]
    files: Vec<PathBuf>,
    /// Write the generated files into this directory
    #[arg(short, long, value_name = "DIR", default_value = ".")]
    output_dir: PathBuf,
    /// Also look in this directory for included files
    #[arg(short = 'I', value_name = "DIR")]
    include: Vec<PathBuf>,
    /// Define a name for #ifdef
    #[arg(short = 'D', value_name = "NAME")]
    define: Vec<String>,
    /// Undefine a name for #ifdef
    #[arg(short = 'U', value_name = "NAME")]
    undefine: Vec<String>,
}

fn generate(command: &Command) -> Result<(), Error> {
    let (inputs, suffix, wanted) = match command {
        Command::ClntGen(inputs) => (inputs, "xif", "interface"),
        Command::TgtGen(inputs) => (inputs, "tgt", "target"),
    };
    let mut generator = Generator { include_dirs: inputs.include.clone(), ..Generator::new() };
    generator.defines.extend(inputs.define.iter().cloned());
    generator.defines.retain(|name| !inputs.undefine.contains(name));
    let dir = &inputs.output_dir;
    std::fs::create_dir_all(dir).map_err(|error| Error::Io(dir.clone(), error))?;
    for file in &inputs.files {
        let mut specification = generator.read([file])?;
        let empty = if matches!(command, Command::ClntGen(_)) {
            specification.targets.clear();
            specification.interfaces.is_empty()
        } else {
            specification.targets.is_empty()
        };
        if empty {
            eprintln!("{}: warning: the file declares no {wanted}", file.display());
        }
        let stem = file.file_stem().unwrap_or_default().display();
        write(&dir.join(format!("{stem}_{suffix}.rs")), &specification.to_rust()?)?;
        for target in &specification.targets {
            write(&dir.join(format!("{}.xrls", target.name)), &specification.listing(target))?;
        }
    }
    Ok(())
}

fn main() -> ExitCode {
    generate(&Command::parse()).map_or_else(
        |error| {
            eprintln!("{error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
