//! `show system` and `show version`.

use itertools::izip;
use serde_json::{Value, json};
use xrl::Router;
use xrl_interfaces::{common_v0_1, rtrmgr_commit_v0_1, rtrmgr_files_v0_1, rtrmgr_info_v0_1};

use xrl::programs::report::{Report, given, uptime};

pub(super) async fn processes(xrl: &Router, out: &mut Report) -> anyhow::Result<()> {
    let all = rtrmgr_info_v0_1::Client::new(xrl, "rtrmgr").get_modules().await?;
    let rows =
        izip!(all.names, all.programs, all.states, all.pids, all.uptimes, all.restarts, all.notes);
    let rows = rows.map(|(name, program, state, pid, seconds, restarts, note)| {
        json!({
            "module": name, "program": given(&program), "state": state,
            "pid": Some(pid).filter(|&pid| pid != 0), "uptime": uptime(seconds),
            "uptime_seconds": seconds, "restarts": restarts, "note": note,
        })
    });
    let facts = json!({ "processes": rows.collect::<Value>() });
    let columns = [
        ("Module", "module"),
        ("Program", "program"),
        ("State", "state"),
        ("PID", "pid"),
        ("Uptime", "uptime"),
        ("Restarts", "restarts"),
        ("Last failure", "note"),
    ];
    out.either(&facts, |out| out.table(&columns, &facts["processes"]))
}

/// What an operator must know of the boot file, if anything.
pub(crate) fn boot_file_notice(path: &str, state: &str) -> Option<String> {
    let problem = match state {
        "different" => "The running configuration differs from",
        "unusable" => "The router could not boot again from",
        _ => return None,
    };
    Some(format!("{problem} the boot file; \"save {path}\" writes it."))
}

pub(super) async fn commits(xrl: &Router, out: &mut Report) -> anyhow::Result<()> {
    let all = rtrmgr_commit_v0_1::Client::new(xrl, "rtrmgr").get_commits().await?;
    let rows = izip!(0_u32.., all.times, all.users, all.comments);
    let rows = rows.map(|(number, time, user, comment)| json!({ "number": number, "time": time, "user": user, "comment": comment }));
    let left = Some(all.confirm_seconds).filter(|&seconds| seconds > 0);
    // An older router manager has no such call.
    let file = rtrmgr_files_v0_1::Client::new(xrl, "rtrmgr").get_boot_file().await.ok();
    let boot_file = file.as_ref().map(|file| json!({ "path": file.path, "state": file.state }));
    let facts = json!({
        "commits": rows.collect::<Value>(), "confirm_within_seconds": left, "boot_file": boot_file,
    });
    out.either(&facts, |out| {
        let columns =
            [("Commit", "number"), ("Time", "time"), ("User", "user"), ("Comment", "comment")];
        out.table(&columns, &facts["commits"])?;
        if let Some(notice) =
            file.as_ref().and_then(|file| boot_file_notice(&file.path, &file.state))
        {
            out.line(notice)?;
        }
        left.map_or(Ok(()), |left| {
            out.line(format_args!("Commit 0 is rolled back in {left} s unless another follows."))
        })
    })
}

pub(super) async fn version(xrl: &Router, out: &mut Report) -> anyhow::Result<()> {
    let version = common_v0_1::Client::new(xrl, "rtrmgr").get_version().await?;
    out.either(&json!({ "version": version }), |out| out.line(format_args!("Xorpedo {version}")))
}
