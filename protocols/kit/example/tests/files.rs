//! The example's template, its `--check`, and the manual's copy of its files.

#![cfg(test)]

use std::io::Write;
use std::process::{Command, Stdio};

use rtrmgr_config::{BUILT_IN_TEMPLATES, Config, Templates};

#[test]
fn the_template_adds_the_protocol_and_its_name_in_policies() {
    let own = ("hello.tp", include_str!("../hello.tp"));
    let templates = Templates::parse(BUILT_IN_TEMPLATES.iter().copied().chain([own])).unwrap();
    let errors = templates.check_xrls([hello::targets::hello::LISTING]).unwrap_err().to_string();
    assert!(!errors.contains("hello"), "{errors}");

    let policy =
        "policy policy-statement p { term a from protocol hello; term b from protocol bgp }";
    let text = format!("protocols hello {{ interface eth0; network 192.0.2.0/24 }}\n{policy}");
    Config::parse(&templates, &text).unwrap();
    assert!(Config::parse(&Templates::built_in().unwrap(), policy).is_err());
}

#[test]
fn check_runs_the_validation_of_a_commit() {
    let check = |networks: u8| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_xorp_hello"));
        let mut child =
            command.arg("--check").stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut input = child.stdin.take().unwrap();
        let interface = "finder://hello/hello_config/0.1";
        for number in 0..networks {
            let args = format!("network:ipv4net=198.18.{number}.0/24&wanted:bool=true");
            writeln!(input, "{interface}/set_network?{args}").unwrap();
        }
        writeln!(input, "{interface}/apply").unwrap();
        drop(input);
        let output = child.wait_with_output().unwrap();
        (output.status.success(), String::from_utf8(output.stderr).unwrap())
    };
    assert_eq!(check(64), (true, String::new()));
    assert_eq!(check(65), (false, "line 66: announce 64 networks at most\n".to_owned()));
}

#[test]
fn the_manual_shows_these_files_as_they_are() {
    let page = include_str!("../../../../docs/writing-a-process.md");
    for file in [
        include_str!("../hello.xif"),
        include_str!("../hello.tgt"),
        include_str!("../hello.tp"),
        include_str!("../hello.cmds"),
        include_str!("../src/config.rs"),
        include_str!("../src/handlers.rs"),
        include_str!("../src/instance.rs"),
        include_str!("../src/main.rs"),
        include_str!("simulator.rs"),
    ] {
        assert!(page.contains(file), "the page lacks:\n{file}");
    }
}
