use serde_json::json;

use crate::shell::*;

#[test]
fn each_condition_gives_its_version() {
    let shell = Shell::new();
    let write = |options: &str| format!("record write 0/0/0/0 digits --count 5 {options}");
    for (options, version) in [
        ("--if equal --version 0", 1),
        ("", 2),
        ("--if all --version 7", 7),
        ("--if equal --version 7 --new-version 3", 3),
        ("--if none --version 2", 2),
    ] {
        assert_eq!(shell.json(&write(options))["version"], version, "{options}");
    }
    shell.ok("record write 0/0/0/3 digits --if none --version 9");
    let until = "wrote 3 records at version 5; stopped at record 3 of object 0, fork 0\n";
    assert_eq!(shell.ok(&write("--if until --version 5")), until);

    shell.fails(&write("--if all --version 9"), 1, "condition does not hold");
    shell.fails(&write("--if none --version 0"), 1, "version 0");
    shell.fails(&write("--if all"), 2, "needs --version");
    shell.fails(&write("--version 3"), 2, "--version needs --if");
    shell.fails("record write 0/0/0/0 digits --count 3", 1, "does not divide");
    shell.fails("record write 0/0/0/0 digits --count 0", 2, "at least one");
    shell.fails("record write 0/0/0/0xffffffffffffffff digits --count 2", 1, "overflows");
    shell.fails("record write 0/0/0/0 /dev/zero", 1, "the limit is 8388608");

    assert_eq!(shell.ok("record read 0/0/0/1"), "23");
    assert_eq!(shell.ok("record read 0/0/0/2 --count all"), "45012345678989");
    let read = shell.json("record read 0/0/0/2 --count 2");
    assert_eq!(column(&read["runs"], "version"), json!([5, 9]));
    assert_eq!(read["hex"], hex::encode("450123456789"));
}

#[test]
fn probe_and_reset_work_at_all_four_levels() {
    let shell = Shell::new();
    for path in ["1/1/1/1", "1/1/1/5", "1/1/2/1", "1/2/1/1", "2/1/1/1"] {
        shell.ok(&format!("record write {path} digits"));
    }
    shell.fails("record reset 1/", 2, "after the last slash");
    shell.fails("record reset 1/1 --count 2", 2, "needs a first record");
    for (parent, field, reset, before, after) in [
        ("1/1/1", "first", "1/1/1/2 --count all", json!([1, 5]), json!([1])),
        ("1/1", "id", "1/1/1", json!([1, 2]), json!([2])),
        ("1", "id", "1/1", json!([1, 2]), json!([2])),
        ("", "id", "1", json!([1, 2, 0x10000]), json!([2, 0x10000])),
    ] {
        let probe = || column(&shell.json(&format!("record probe {parent}")), field);
        assert_eq!(probe(), before);
        assert_eq!(shell.json(&format!("record reset {reset}"))["count"], 1);
        assert_eq!(probe(), after);
    }
}

#[test]
fn a_batch_is_all_or_nothing_and_names_its_lines() {
    let shell = Shell::new();
    let good = "\u{feff}# rename\r\nwrite 1/2/3/4 'text:a b' --if equal --version 0\r\n\
                write 1/2/3/5 digits\r\nreset 1/2/3/9\r\nread 1/2/3/0 --count 9 # all";
    shell.save("batch", good);
    let results = shell.json("record batch batch");
    assert_eq!(column(&results, "line"), json!([2, 3, 4, 5]));
    assert_eq!(results[3]["hex"], hex::encode("a b0123456789"));

    for (second, message) in [
        ("write 1/2/3/4 hex:00 --if equal --version 0", "line 2: "),
        ("write 2/2/3/4 hex:00", "batch, line 2: a batch stays in one container"),
        ("wirte 1/2/3/4 hex:00", "batch, line 2: expected read, write or reset"),
        ("write 1/2/3 hex:00", "batch, line 2: invalid value '1/2/3'"),
        ("write 1/2/3/4 'text:open", "batch, line 2: a quote is not closed"),
        ("write 1/2/3/4 text:a\\ ", "batch, line 2: the line ends in a backslash"),
        ("write 1/2/3/4 missing", "batch, line 2: cannot open missing"),
    ] {
        shell.save("batch", format!("reset 1/2/3/5\n{second}\n"));
        shell.fails("record batch batch", 1, message);
    }
    shell.save("batch", "reset 1/2/3/5\n".repeat(1025));
    shell.fails("record batch batch", 1, "the limit is 1024");
    assert_eq!(shell.ok("record read 1/2/3/5"), "0123456789");
}
