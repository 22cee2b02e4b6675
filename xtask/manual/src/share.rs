//! Man pages and completions.

use std::path::Path;

use clap_complete::Shell;
use roff::{Roff, bold, roman};

use crate::configuration::{Entry, entries};
use crate::write;

const SOURCE: &str = concat!("Xorpedo ", env!("CARGO_PKG_VERSION"));

fn see_also(page: &mut Roff) -> String {
    page.control("SH", ["SEE ALSO"]).text([roman(
        "xorp_rtrmgr(8), xorp_finder(8), xorpsh(1), call_xrl(1), config.boot(5), \
         and the manual in /usr/share/doc/xorpedo.",
    )]);
    page.render()
}

fn configuration() -> anyhow::Result<String> {
    let mut page = Roff::new();
    page.control("TH", ["config.boot", "5", "\"\"", SOURCE]);
    page.control("SH", ["NAME"]).text([roman("config.boot - the configuration of xorp_rtrmgr")]);
    page.control("SH", ["DESCRIPTION"]).text([roman(
        "The file holds blocks, written \"name { ... }\" or \"name KEY { ... }\", and settings, \
         written \"name: value\". Comments stand between /* and */, or after #. \
         \"xorp_rtrmgr --check\" checks it. Each heading below is a block.",
    )]);
    for Entry { path, is_block, values, help } in entries()? {
        if is_block {
            page.control("SS", []).text([roman(path.join(" "))]);
        } else {
            page.control("TP", []).text([bold(&path[path.len() - 1]), roman(format!(" {values}"))]);
        }
        page.text([roman(format!("{help}."))]);
    }
    Ok(see_also(&mut page))
}

pub(crate) fn write_all(share: &Path) -> anyhow::Result<()> {
    write(&share.join("man/man5/config.boot.5"), configuration()?)?;
    for (mut command, section) in [
        (rtrmgr::command(), "8"),
        (xrl::programs::finder::command(), "8"),
        (xorpsh::command(), "1"),
        (xrl::programs::call_xrl::command(), "1"),
    ] {
        let (name, mut page) = (command.get_name().to_owned(), Vec::new());
        clap_mangen::Man::new(command.clone()).section(section).source(SOURCE).render(&mut page)?;
        page.extend(see_also(&mut Roff::new()).bytes());
        write(&share.join(format!("man/man{section}/{name}.{section}")), page)?;
        for (shell, file) in [
            (Shell::Bash, format!("bash-completion/completions/{name}")),
            (Shell::Zsh, format!("zsh/vendor-completions/_{name}")),
            (Shell::Fish, format!("fish/vendor_completions.d/{name}.fish")),
        ] {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut command, &name, &mut script);
            write(&share.join(file), script)?;
        }
    }
    Ok(())
}
