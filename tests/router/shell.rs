//! `xorpsh` in scripts: its language, configuration mode, and `.cmds` files.

use std::io::Write;
use std::process::Stdio;

use crate::support::*;

const ROUTE: &str = "protocols static route 10.9.0.0/16";

fn feed(router: &Router, input: &[u8]) -> (i32, String, String) {
    let mut command = router.namespace.command(programs().join("xorpsh"));
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut shell = command.spawn().unwrap();
    shell.stdin.take().unwrap().write_all(input).unwrap();
    let output = shell.wait_with_output().unwrap();
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    (output.status.code().unwrap(), stdout, stderr)
}

#[test]
fn edits_are_marked_compared_committed_and_rolled_back() {
    let lab = lab!();
    let router = boot_lab(&lab, "");
    let edits = "conf\nedit prot st\nset route 10.9.0.0/16 next 10.0.2.3\ndel route 2001:2::/48\nset route 198.18.0.0/15 met 7";
    let shown = |command: &str| xorpsh(&router, &format!("{edits}\n{command}\nexit discard"));
    assert_eq!(
        shown("show"),
        "  route 198.18.0.0/15 {\n      next-hop: 10.0.2.2\n+     metric: 7\n  }\n\
         + route 10.9.0.0/16 {\n+     next-hop: 10.0.2.3\n+ }\n\
         - route 2001:2::/48 {\n-     next-hop: 2001:db8:2::2\n- }\n"
    );
    assert_eq!(
        shown("top\nshow | compare | except 2001 | except \"}\""),
        "[edit protocols static]\n[edit protocols static route 198.18.0.0/15]\n+     metric: 7\n\
         [edit protocols static]\n+     route 10.9.0.0/16 {\n+         next-hop: 10.0.2.3\n"
    );
    assert_eq!(
        shown("show route 10.9.0.0/16 | display set"),
        format!("set {ROUTE} next-hop 10.0.2.3\n")
    );
    assert_has(&shown("show -all route 10.9.0.0/16"), "+ next-hop: 10.0.2.3\n  metric: 1\n");
    assert_has(&shown("up\nup\nshow fea xdp"), "mode: \"native\"");
    assert_eq!(shown("commit check"), "The configuration passes the check.\n");
    assert_eq!(route(&lab.router, "10.9.0.0/16"), "");

    let before = xorpsh(&router, "show configuration");
    xorpsh(&router, &format!("{edits}\ncommit comment \"move | it?\""));
    expect_route(&lab.router, "10.9.0.0/16", "via 10.0.2.3");
    expect_route(&lab.router, "2001:2::/48", "");
    let commits = json(&router, "show system commits");
    assert_eq!(
        (&commits["commits"][0]["comment"], &commits["commits"][0]["user"]),
        (&"move | it?".into(), &"root".into())
    );
    xorpsh(&router, "configure\nrollback 1\ncommit");
    assert_eq!(xorpsh(&router, "show configuration"), before);
    expect_route(&lab.router, "10.9.0.0/16", "");
}

#[test]
fn a_confirmed_commit_stays_only_if_another_follows() {
    let lab = lab!();
    let router = boot(&lab.router, CONFIG);
    let commit = |options: &str| {
        xorpsh(&router, &format!("configure\nset {ROUTE} next-hop 10.0.2.3\ncommit {options}"))
    };
    assert_has(&commit("confirmed 1 seconds comment try"), "within 1 s");
    eventually("the rollback", || xorpsh(&router, "show system commits").contains("unconfirmed"));
    expect_route(&lab.router, "10.9.0.0/16", "");
    for (options, seconds) in
        [("confirmed", 600), ("comment confirmed confirmed 2", 120), ("confirmed 3 min", 180)]
    {
        assert_has(&commit(options), &format!("within {seconds} s"));
    }
    assert!(json(&router, "show system commits")["confirm_within_seconds"].is_u64());
    let save = format!("configure\nsave {}", router.dir.path().join("saved").display());
    assert_has(&try_xorpsh(&router, &save).2, "not confirmed");
    xorpsh(&router, "configure\ncommit");
    assert!(json(&router, "show system commits")["confirm_within_seconds"].is_null());
}

#[test]
fn saved_files_and_set_commands_give_the_same_configuration_back() {
    let lab = lab!();
    let (router, dir) = (boot(&lab.router, CONFIG), files(&[]));
    let text = r#""a \"b\" | $(c); # d? \\ é""#;
    xorpsh(&router, &format!("configure\nset interfaces interface r1 description {text}\ncommit"));
    let (before, file) = (xorpsh(&router, "show configuration"), dir.path().join("saved"));
    assert_has(&before, &format!("description: {text}"));
    let commands = xorpsh(&router, "show configuration | display set");
    let wipe = "delete protocols\ndelete interfaces interface r1\ndelete fea xdp";
    for restore in [format!("load {}", file.display()), format!("{commands}commit")] {
        xorpsh(&router, &format!("configure\nsave {}\n{wipe}\ncommit", file.display()));
        assert_ne!(xorpsh(&router, "show configuration"), before);
        xorpsh(&router, &format!("configure\n{restore}"));
        assert_eq!(xorpsh(&router, "show configuration"), before);
    }
}

#[test]
fn a_script_stops_at_its_first_error_and_says_what_is_wrong() {
    let lab = lab!();
    let router = boot(&lab.router, CONFIG);
    for (script, expected) in [
        ("shwo route", "did you mean \"show\"?"),
        ("show xdp counters now", "nothing can follow here"),
        ("show system", "expected one of: commits, processes"),
        ("show route table ipv unicast final", "\"ipv\" is ambiguous: ipv4, ipv6"),
        ("show route table ipv4 unicast statik", "did you mean \"static\"?"),
        ("show route 10.0.0.300", "neither an address nor a prefix"),
        ("show route | match (", "no regular expression"),
        ("show route | compare", "for showing the configuration"),
        ("show route | count | json", "does not combine"),
        ("show \"route", "never ends"),
        ("ping -f", "cannot begin with \"-\""),
        ("rollback 1", "type \"configure\" first"),
        ("configure\nsave /nowhere/config.boot", "No such file or directory"),
        ("configure\nset protocols bgp peer 10.0.2.2 holdtime 2", "expected 0 or 3 to 65535"),
        ("set fea", "type \"configure\" first"),
        ("configure\nshow xdp counters", "put \"run\" before"),
        ("configure\nset fea xdp mode fast", "\"fast\" is not allowed"),
        (
            "configure\nset protocols static route 10.9.0.0/16 metric 2\ncommit",
            "needs \"next-hop\"",
        ),
        (
            "configure\nset protocols static route 10.9.0.0/16 next-hop 224.0.0.1\ncommit",
            "nothing was committed",
        ),
        ("configure\ncreate interfaces interface r0", "exists already"),
        ("configure\ndelete interfaces interface r", "is not configured"),
        ("configure\ndelete fea\nexit", "uncommitted changes"),
        ("configure\ndelete fea\nload /dev/null", "would lose"),
        ("configure\nrollback 7", "there is no commit 7"),
        ("configure\ncommit confirmed 0", "not a time"),
    ] {
        let (code, stdout, stderr) = try_xorpsh(&router, &format!("{script}\nhelp"));
        assert_eq!((code, stdout.as_str()), (1, ""), "{script}");
        assert_has(&stderr, expected);
        assert!(!stderr.contains('\x1b'));
    }
    assert_eq!(json(&router, "show system commits")["commits"].as_array().unwrap().len(), 1);
}

#[test]
fn standard_input_is_read_however_an_editor_saved_it() {
    let lab = lab!();
    let router = boot(&lab.router, CONFIG);
    let script = "\u{feff}# a comment?\r\n\r\n\tshow configuration fea xdp mode\r\nshow route | count\r\nnonsense\r\nshow version";
    let wide: Vec<u8> = script.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for input in [script.as_bytes(), &wide] {
        let (code, stdout, stderr) = feed(&router, input);
        assert_eq!((code, stdout.as_str()), (1, "mode: \"native\"\nCount: 7 lines\n"));
        assert_has(&stderr, "error: line 5: unknown command \"nonsense\"");
    }
    let (code, _, stderr) = feed(&router, b"configure\ndelete fea\n");
    assert_eq!(
        (code, stderr.as_str()),
        (0, "warning: the changes were never committed, and are dropped\n")
    );
}

#[test]
fn a_script_waits_for_the_router_unless_told_not_to() {
    let lab = lab!();
    let (code, _, stderr) = run(&lab.router, "xorpsh", &["-e", "-c", "show version"]);
    assert_eq!(code, 1);
    assert_has(&stderr, "the router is not running");
    let mut waiting = start(&lab.router, "xorpsh", &["-c", "show interfaces r0 | match nothing"]);
    let _router = boot(&lab.router, CONFIG);
    assert!(waiting.wait().unwrap().success());
}

const COMMANDS: &str = r#"
say <text> {
    %command: "printf '[%s]\\n' $2 before$2after '$0'" %help: SAY;
    %opt_parameter: "twice" %help: "Say it twice";
    %tag: SAY "Print a word";
}
port $(interfaces.interface.*.vif.*) { %command: "echo vif $2" %help: "A vif"; }
hidden { %command: "true"; %module: ospf4; }
"#;

#[test]
fn commands_come_from_cmds_files_and_typed_words_stay_single_arguments() {
    let lab = lab!();
    let (_router, dir) = (boot(&lab.router, CONFIG), files(&[("own.cmds", COMMANDS)]));
    let typed =
        |line: &str| run(&lab.router, "xorpsh", &["-t", dir.path().to_str().unwrap(), "-c", line]);
    let word = "a b; $(id) `id` $1 ' *";
    assert_eq!(
        typed(&format!("sa \"{word}\" tw")).1,
        format!("[{word}]\n[before{word}after]\n[say {word} twice]\n[twice]\n")
    );
    assert_eq!(typed("say \"\x1b[2J\" | match \"^.{6}$\"").1, "[\\u001b[2J]\n");
    assert_eq!(typed("port r1 | json").1, "{\"lines\": [\"vif r1\"\n]}\n");
    assert_eq!(typed("port ?").1, "  r0  A vif\n  r1  A vif\n");
    assert_eq!(squeezed(&typed("say x ?").1), "<Enter> Run this command twice Say it twice");
    assert_has(&typed("port r7").2, "unknown word \"r7\"");
    assert_has(&typed("hidden").2, "needs the module ospf4");
    assert!(!typed("?").1.contains("hidden"));

    std::fs::write(dir.path().join("own.cmds"), "a {\n  %command: \"echo $2\";\n}").unwrap();
    assert_has(&typed("a").2, "own.cmds:2:3: there is no $2");
}

#[test]
fn xorps_own_cmds_files_are_accepted() {
    let source = test_harness::xorp_source();
    let lab = lab!();
    let _router = boot(&lab.router, CONFIG);
    let dir = source.join("etc/templates");
    let (code, stdout, stderr) =
        run(&lab.router, "xorpsh", &["-t", dir.to_str().unwrap(), "-c", "show host os"]);
    assert_eq!((code, stderr.as_str()), (0, ""));
    assert_has(&stdout, "Linux");
}
