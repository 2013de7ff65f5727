//! Ordinary programs on a mount over three daemons.

use std::fs::{self, File};
use std::process::Command;
use std::{env, ptr, slice};

use osd_models::in_parallel;
use osd_tests::programs::{checkout, noise, succeed};
use rustix::mm::{MapFlags, ProtFlags, mmap};

use crate::stage::{SOCKETS, Stage, fsx, on_path};

#[test]
fn a_source_tree_unpacks_unchanged_and_git_clones_it() {
    let stage = Stage::new();
    let mut tar = Command::new("tar");
    tar.current_dir(checkout());
    succeed(tar.arg("-cf").arg(stage.path("source.tar")).args([
        "ci",
        "docs",
        "firmware/core",
        "host-driver/wofs",
    ]));
    fs::write(stage.path("large"), noise(1, 5_000_000)).unwrap();
    let script = r#"
        export HOME=$PWD GIT_CONFIG_NOSYSTEM=1 PATH=$PATH:$PWD
        git config --global user.name test
        git config --global user.email test@example.org
        ln -s "$(which git)" git-upload-pack
        attach mnt
        mkdir plain mnt/tree
        for top in plain mnt/tree; do
            tar -xof source.tar -C $top
            cp large $top
            ln -s docs/wofs.md $top/link
        done
        detach mnt
        wait $server
        attach mnt
        diff -r plain mnt/tree
        describe() { (cd $1; find ci docs -type f | sort | xargs stat -c '%n %a %s %Y %h'); }
        test "$(describe plain)" = "$(describe mnt/tree)"

        (cd plain; git init -q; git add .; git commit -qm first)
        git clone -q --no-local plain mnt/clone
        (
            cd mnt/clone
            git fsck --full --strict
            test -z "$(git status --porcelain)"
            git mv docs manual
            git commit -qm second
            git gc -q
            git fsck --full --strict
        )
        diff -r plain/docs mnt/clone/manual
        rm -r mnt/tree mnt/clone
        detach mnt
        wait $server"#;
    stage.run(&["source.tar", "large"], &[on_path("git").expect("git is needed")], script);
    let report = succeed(stage.wofs("check").args(SOCKETS));
    let counts: Vec<_> = report.lines().map(|line| line.rsplit(' ').next().unwrap()).collect();
    assert_eq!(counts, ["1", "0", "0", "0", "0"], "{report}");
}

#[test]
fn fsx_passes() {
    let stage = Stage::new();
    let settings = "
        flen = 4000000
        opsize.max = 600000
        [weights]
        close_open = 1
        invalidate = 1
        truncate = 3
        fsync = 1
        posix_fallocate = 1
        punch_hole = 2
        sendfile = 1
        copy_file_range = 1";
    fs::write(stage.path("large.toml"), settings).unwrap();
    let script = "
        attach mnt
        fsx -N 1500 -S 1 mnt/small
        fsx -N 500 -S 2 -f large.toml mnt/large
        wofs check $DEVICES";
    stage.run(&["large.toml"], &[fsx()], script);
}

#[test]
fn insert_and_cut_show_at_once_in_open_files_here_and_on_another_mount() {
    let stage = Stage::new();
    let (old, new) = (noise(1, 3_000_000), noise(2, 2_500_000));
    let inserted = [&old[..1_234_567], &new, &old[1_234_567..]].concat();
    let cut = [&inserted[..7], &inserted[7 + (2 << 20)..]].concat();
    for (name, bytes) in [("old", old), ("new", new), ("inserted", inserted), ("cut", cut)] {
        fs::write(stage.path(name), bytes).unwrap();
    }
    let script = r#"
        attach here --cache 1h
        mkdir there
        attached="$attached $PWD/there"
        wofs mount --background $DEVICES there
        cp old here/file
        exec 3<here/file 4<here/file 5<there/file
        cmp old here/file
        cmp old there/file
        wofs insert here/file 1234567 new
        cmp inserted - <&3
        cmp inserted - <&5
        wofs cut here/file 7 2M
        cmp cut - <&4
        test "$(stat -c %s here/file)" = "$(stat -c %s cut)"

        printf 'hello world' >there/text
        printf ', wide' | wofs insert there/text 5 -
        wofs cut $(printf -- '-d %s ' $DEVICES) /text 0 7
        test "$(cat there/text)" = 'wide world'
        fails wofs insert there/text 11 new 2>said
        fails wofs cut old 0 1 2>>said
        fails wofs cut there 0 1 2>>said
        fails wofs mount --background $DEVICES old 2>>said
        test $(grep -Ec 'beyond the end|not on a Wofs|not a regular|not a directory' said) = 4
        test "$(ls -A there | xargs)" = 'file text'

        exec 6<there/text
        rm there/text
        test "$(cat <&6)" = 'wide world'
        for mount in here there; do
            (for line in $(seq 30); do echo $mount $line >>$mount/log; done) &
            writers="$writers $!"
        done
        for writer in $writers; do wait $writer; done
        test $(sort -u there/log | wc -l) = 60"#;
    stage.run(&["old", "new", "inserted", "cut"], &[], script);
}

/// The script runs this same test, which then does its other half on the mount.
#[test]
fn the_ioctls_keep_a_mapping_right() {
    let Some(path) = env::var_os("MAPPED_FILE") else {
        let this = env::current_exe().unwrap();
        let name = this.file_name().unwrap().display().to_string();
        let script = format!(
            "attach mnt --cache 1h
            MAPPED_FILE=mnt/file {name} --exact mounts::the_ioctls_keep_a_mapping_right
            test $(head -c 7 mnt/file) = changed"
        );
        return Stage::new().run(&[], &[this], &script);
    };
    fs::write(&path, [b'.'; 8192]).unwrap();
    let file = File::options().read(true).write(true).open(&path).unwrap();
    let access = ProtFlags::READ | ProtFlags::WRITE;
    #[allow(unsafe_code)]
    // SAFETY: the mapping is never removed, and each slice is dropped before the file changes.
    let page = unsafe {
        let start = mmap(ptr::null_mut(), 3 * 4096, access, MapFlags::SHARED, &file, 0).unwrap();
        move |number: usize| slice::from_raw_parts_mut(start.cast::<u8>().add(number * 4096), 7)
    };
    page(1).copy_from_slice(b"changed");
    wofs::ioctl::insert_zeros(&file, 0, 4096).unwrap();
    assert_eq!([page(2), page(1), page(0)], [b"changed", b".......", &[0; 7]]);
    wofs::ioctl::cut(&file, 0, 8192).unwrap();
    assert_eq!(page(0), b"changed");

    let errno =
        |result: std::io::Result<()>| rustix::io::Errno::from_io_error(&result.unwrap_err());
    let read_only = File::open(&path).unwrap();
    assert_eq!(errno(wofs::ioctl::cut(&read_only, 0, 1)), Some(rustix::io::Errno::BADF));
    assert_eq!(errno(wofs::ioctl::insert(&file, 0, &read_only)), Some(rustix::io::Errno::PERM));
}

#[test]
fn a_killed_mount_loses_no_closed_file_and_a_check_removes_its_nameless_one() {
    let stage = Stage::new();
    fs::write(stage.path("data"), noise(1, 3_000_000)).unwrap();
    let script = r#"
        attach first --lease 1s
        cp data first/closed
        cp data first/nameless
        exec 3<first/nameless
        rm first/nameless
        kill -9 $server
        attach second
        cmp data second/closed
        until wofs check $DEVICES | grep 'files reclaimed *1'; do pause; done"#;
    stage.run(&["data"], &[], script);
}

#[test]
fn a_full_mount_says_so_and_keeps_a_true_start_of_the_file() {
    let stage = Stage::with_devices_of("16M");
    fs::write(stage.path("data"), noise(1, 50 << 20)).unwrap();
    let script = "
        attach mnt
        fails dd if=data of=mnt/copy bs=1000000 2>said
        grep 'No space left' said
        size=$(stat -c %s mnt/copy)
        test $size -gt 10000000
        head -c $size data | cmp - mnt/copy
        rm mnt/copy
        head -c 20000000 data >mnt/again
        head -c 20000000 data | cmp - mnt/again";
    stage.run(&["data"], &[], script);
}

#[test]
fn two_guests_see_each_others_closed_files() {
    let stage = Stage::new();
    for (seed, name) in [(1, "one"), (2, "two")] {
        fs::write(stage.path(name), noise(seed, 2_500_000)).unwrap();
    }
    // Each has the other's file in its cache when that is changed.
    let script = r#"
        attach mnt
        meet() { : >mnt/$me.$1; until test -e mnt/$other.$1; do pause; done; }
        cp $me mnt/$me
        meet written
        cmp $other mnt/$other
        meet compared
        printf $me | wofs insert mnt/$me 1500000 -
        meet changed
        { head -c 1500000 $other; printf $other; tail -c +1500001 $other; } | cmp - mnt/$other"#;
    in_parallel([("one", "two"), ("two", "one")], |(me, other)| {
        let script = format!("me={me} other={other}{script}");
        succeed(&mut stage.guest(&["one", "two"], &[], &script));
    });
}
