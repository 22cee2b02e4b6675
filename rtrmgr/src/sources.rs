//! Reading templates, XRL listings and configuration files.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use rtrmgr_config::{BUILT_IN_TEMPLATES, Config, Diagnostic, Diagnostics, Templates};
use xrl_interfaces::targets::LISTINGS;

use crate::files;
use crate::flags::Flags;

/// The templates, with the files that they came from.
pub(crate) struct Sources {
    pub templates: Arc<Templates>,
    /// Each file's name and text.
    pub files: Vec<(String, String)>,
    pub warnings: Vec<Diagnostic>,
}

fn read_text(path: &Path) -> anyhow::Result<String> {
    let bytes = File::open(path).and_then(files::read_bounded);
    let bytes = bytes.with_context(|| format!("cannot read {}", path.display()))?;
    Ok(rtrmgr_config::decode(&bytes).map_err(|error| error.in_file(&path.to_string_lossy()))?)
}

/// The files with this extension, in the order of their names.
fn read_dir(dir: &Path, extension: &str) -> anyhow::Result<Vec<(String, String)>> {
    let entries = std::fs::read_dir(dir).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let entries = entries.with_context(|| format!("cannot read {}", dir.display()))?;
    let mut paths: Vec<_> = entries.iter().map(std::fs::DirEntry::path).collect();
    paths.retain(|path| path.extension().is_some_and(|found| found == extension));
    paths.sort();
    ensure!(!paths.is_empty(), "{} holds no .{extension} files", dir.display());
    paths.iter().map(|path| Ok((path.display().to_string(), read_text(path)?))).collect()
}

/// `finder://target/` of a listing.
fn target_of(listing: &str) -> Option<&str> {
    let xrl = listing.lines().find(|line| line.starts_with("finder://"))?;
    xrl.match_indices('/').nth(2).map(|(at, _)| &xrl[..=at])
}

impl Sources {
    pub(crate) fn load(flags: &Flags) -> anyhow::Result<Self> {
        let dir = flags.template_dir();
        let files = match &dir {
            Some(dir) => read_dir(dir, "tp")?,
            None => {
                BUILT_IN_TEMPLATES.iter().map(|&(name, text)| (name.into(), text.into())).collect()
            }
        };
        let templates =
            Templates::parse(files.iter().map(|(name, text)| (name.as_str(), text.as_str())))?;

        let given = flags
            .listings
            .as_ref()
            .map(|dir| read_dir(dir, "xrls"))
            .transpose()?
            .unwrap_or_default();
        let given = given.iter().map(|(_, text)| text.as_str());
        let is_replaced = |own: &str| {
            target_of(own).is_some_and(|target| given.clone().any(|text| text.contains(target)))
        };
        let listings =
            LISTINGS.iter().copied().filter(|own| !is_replaced(own)).chain(given.clone());
        let warnings = match templates.check_xrls(listings) {
            Err(mismatches) if dir.is_none() || flags.listings.is_some() => {
                return Err(mismatches.into());
            }
            result => result.err().unwrap_or_default().0,
        };
        Ok(Self { templates: Arc::new(templates), files, warnings })
    }
}

/// Returns the configuration with the warnings about its text.
pub(crate) fn read_config(
    templates: &Templates,
    path: &Path,
) -> anyhow::Result<(Config, Diagnostics)> {
    let name = path.to_string_lossy();
    let (config, warnings) =
        Config::parse(templates, &read_text(path)?).map_err(|errors| errors.in_file(&name))?;
    Ok((config, warnings.in_file(&name)))
}
