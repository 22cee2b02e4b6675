//! The XRL reference, from the `.xif` and `.tgt` files.

use std::fmt::Write;

use xrl_gen::model::{Field, PUBLIC, Type};

use crate::{cell, project_dir};

fn type_name(kind: &Type) -> String {
    match kind {
        Type::Scalar(name) => (*name).to_owned(),
        Type::List(None) => "list".to_owned(),
        Type::List(Some(inner)) => format!("list<{}>", type_name(inner)),
    }
}

fn fields(fields: &[Field]) -> String {
    let field = |Field { name, kind }: &Field| format!("`{name}:{}`", type_name(kind));
    fields.iter().map(field).collect::<Vec<_>>().join(" ")
}

fn prose(doc: &[String]) -> String {
    cell(doc.join(" ").replace(PUBLIC, "").trim())
}

pub(crate) fn page() -> anyhow::Result<String> {
    let (shared, protocols) =
        (project_dir().join("xrl/interfaces"), project_dir().join("protocols"));
    let mut dirs = vec![shared.join("xif"), shared.join("tgt")];
    for entry in std::fs::read_dir(&protocols)? {
        dirs.push(entry?.path());
    }
    let mut files = Vec::new();
    for dir in dirs.iter().filter(|dir| dir.is_dir()) {
        for entry in std::fs::read_dir(dir)? {
            files.push(entry?.path());
        }
    }
    files.retain(|file| file.extension().is_some_and(|kind| kind == "xif" || kind == "tgt"));
    files.sort_by_key(|file| file.file_name().map(ToOwned::to_owned));

    let generator = xrl_gen::Generator::new().include_dir(shared.join("xif"));
    let all = generator.include_dir(protocols.join("kit")).read(files)?;
    let mut page = "# XRL reference\n\n\
        Every method that the processes serve or call; see [XRLs](../xrl.md). Any local user may \
        call those marked *public*.\n\n| Target | What it is | Interfaces |\n|---|---|---|\n"
        .to_owned();
    for target in &all.targets {
        let link = |name: &str| format!("[{name}](#{})", name.replace(['/', '.'], ""));
        let links: Vec<_> = all.interfaces_of(target).map(|one| link(&one.name)).collect();
        writeln!(page, "| `{}` | {} | {} |", target.name, prose(&target.doc), links.join(", "))?;
    }
    let mut interfaces: Vec<_> = all.interfaces.iter().collect();
    interfaces.sort_by_key(|interface| &interface.name);
    for interface in interfaces {
        writeln!(page, "\n## {}\n\n{}\n", interface.name, prose(&interface.doc))?;
        page += "| Method | Arguments | Results | |\n|---|---|---|---|\n";
        for method in &interface.methods {
            let mark = if method.is_public { " *public*" } else { "" };
            let (args, results) = (fields(&method.args), fields(&method.results));
            writeln!(
                page,
                "| `{}`{mark} | {args} | {results} | {} |",
                method.name,
                prose(&method.doc)
            )?;
        }
    }
    Ok(page)
}
