//! The Debian package, unpacked far from the checkout.

use std::path::Path;

use osd_tests::programs::{checkout, program, succeed, tool};
use tempfile::tempdir;

#[test]
fn a_guest_from_the_package_stores_a_file_through_a_stock_function() {
    let (folder, osdctl) = (tempdir().unwrap(), program("osdctl"));
    let mut build = tool(checkout().join("packaging/deb"));
    build.arg("--programs").arg(Path::new(osdctl.get_program()).parent().unwrap());
    let package = succeed(build.arg(folder.path()));
    let script = r#"
        dpkg-deb --extract "$0" root
        export PATH=$PWD/root/usr/bin:/usr/bin:/bin
        share=root/usr/share
        for name in vhost-device-osd osdctl osd-vm wofs; do
            zgrep -q -e '--\|\\-\\-' $share/man/man1/$name.1.gz
            bash -ec ". $share/bash-completion/completions/$name; complete -p $name"
            test -s $share/zsh/vendor-completions/_$name -a -s $share/fish/vendor_completions.d/$name.fish
        done
        zgrep -q -F 'parameters\-file' $share/man/man1/osdctl-fn-bind.1.gz
        test "$(ls $share/rust-osd/functions | xargs)" = \
            'blowfish.wasm lz4.wasm select.wasm sobel.wasm xchacha20poly1305.wasm'
        test -f root$(sed -n 's/^ExecStart=\([^ ]*\).*/\1/p' root/lib/systemd/system/*.service)

        seq 100000 >file
        osd-vm --image osd.img --copy file --copy $share/rust-osd/functions/lz4.wasm -- sh -ec '
            osdctl fn keygen vendor; osdctl fn sign lz4.wasm --key vendor
            osdctl fn trust vendor.pub; osdctl fn load lz4.osdfn; osdctl fn bind / lz4
            osdctl put 0x10000/0x10000 file'
        osdctl -d osd.img fn bindings 0x10000/0x10000 | grep 'stored data.*lz4'
        osdctl -d osd.img get 0x10000/0x10000 | cmp - file"#;
    succeed(tool("sh").current_dir(&folder).args(["-exc", script, package.trim_end()]));
}
