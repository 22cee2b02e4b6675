//! The configuration reference, from the built-in templates.

use std::fmt::Write;

use rtrmgr_config::template::{Allowed, Definition, DefinitionId, NodeKind};
use rtrmgr_config::{Templates, Type, quote};

use crate::cell;

/// A node that can be configured, with its typed variants.
pub(crate) struct Entry {
    /// From the top, such as `protocols static route <ipv4net|ipv6net>`.
    pub path: Vec<String>,
    pub is_block: bool,
    /// Its values and its default.
    pub values: String,
    pub help: String,
}

fn unique(texts: impl Iterator<Item = String>) -> Vec<String> {
    texts.fold(Vec::new(), |mut all, text| {
        if !all.contains(&text) {
            all.push(text);
        }
        all
    })
}

fn types(variants: &[&Definition]) -> Vec<String> {
    unique(variants.iter().filter_map(|one| Some(one.shape.value_type()?.name().to_owned())))
}

fn values(templates: &Templates, variants: &[&Definition]) -> String {
    let first = variants[0];
    let allowed =
        variants.iter().flat_map(|one| one.own_constraints()).map(|one| match &one.allowed {
            Allowed::Value(value) => quote(value).to_string(),
            Allowed::Range(range) if range.start() == range.end() => range.start().to_string(),
            Allowed::Range(range) => format!("{}..{}", range.start(), range.end()),
        });
    let allowed = Some(unique(allowed)).filter(|allowed| !allowed.is_empty());
    let of_leaf = || matches!(first.shape, NodeKind::Leaf(_)).then(|| types(variants));
    let operators = first.operators.iter().map(|one| one.as_str()).collect::<Vec<_>>();
    let mut above = first.path.iter().flat_map(|&id| &templates[id].mandatory);
    let is_required = above.any(|needed| Some(&needed.definition) == first.path.last());
    let facts = [
        allowed.or_else(of_leaf).map(|values| values.join(", ")),
        (!operators.is_empty()).then(|| format!("operators {}", operators.join(" "))),
        first.default_value().map(|value| format!("default {}", quote(value))),
        (is_required && first.default.is_none()).then(|| "required".to_owned()),
    ];
    facts.into_iter().flatten().collect::<Vec<_>>().join("; ")
}

/// Leaves come before blocks, so that each follows its own block's entry.
fn collect(templates: &Templates, parents: &[&Definition], above: &[String], all: &mut Vec<Entry>) {
    let children = parents.iter().flat_map(|parent| &parent.children).map(|&id| &templates[id]);
    let mut children: Vec<_> = children.filter(|child| child.is_offered()).collect();
    let is_block = |node: &Definition| node.children.iter().any(|&id| templates[id].is_offered());
    children.sort_by_key(|child| is_block(child));
    for name in unique(children.iter().map(|child| child.name.to_string())) {
        let variants: Vec<_> = children.iter().copied().filter(|one| one.name == name).collect();
        let word = match variants[0].shape {
            NodeKind::Instances(_) => format!("{name} <{}>", types(&variants).join("|")),
            _ => name,
        };
        let path = [above, &[word]].concat();
        all.push(Entry {
            path: path.clone(),
            is_block: is_block(variants[0]),
            values: values(templates, &variants),
            help: unique(variants.iter().map(|one| one.short_help.clone())).join("; or: "),
        });
        collect(templates, &variants, &path, all);
    }
}

pub(crate) fn entries() -> anyhow::Result<Vec<Entry>> {
    let (templates, mut all) = (Templates::built_in()?, Vec::new());
    collect(&templates, &[&templates[DefinitionId::ROOT]], &[], &mut all);
    Ok(all)
}

pub(crate) fn page() -> anyhow::Result<String> {
    let mut page = "# Configuration reference\n\n\
        Every node of [the configuration](../configuration.md). A heading is a block, and its \
        table has the settings in it.\n\n| Type | A value is |\n|---|---|\n"
        .to_owned();
    let entries = entries()?;
    for kind in Type::ALL.iter().filter(|kind| !kind.name().starts_with("url")) {
        writeln!(page, "| {} | {} |", kind.name(), kind.expected())?;
    }
    let mut has_table = false;
    for Entry { path, is_block, values, help } in entries {
        if is_block {
            let marks = "#".repeat(path.len().min(3) + 1);
            writeln!(page, "\n{marks} `{}`\n\n{}.", path.join(" "), cell(&help))?;
        } else {
            if !has_table {
                page += "\n| Setting | Value | Meaning |\n|---|---|---|\n";
            }
            let name = path[path.len() - 1].replace('|', "\\|");
            writeln!(page, "| `{name}` | {} | {} |", cell(&values), cell(&help))?;
        }
        has_table = !is_block;
    }
    Ok(page)
}
