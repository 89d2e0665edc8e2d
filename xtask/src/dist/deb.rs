//! The Debian package.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use xshell::{Shell, cmd};

use super::{cross, notices};
use crate::folders::workspace;

/// That of every crate in the workspace.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");

const CONFIG: &str = "/etc/weir/weir.toml";
const SCRIPTS: [&str; 3] = ["postinst", "prerm", "postrm"];

const SYSTEM_FILES: [(&str, &str); 4] = [
    ("weir-link", "etc/sudoers.d"),
    ("weir.service", "usr/lib/systemd/system"),
    ("00-weir.network", "usr/lib/systemd/network"),
    ("90-weir.conf", "usr/lib/NetworkManager/conf.d"),
];

const COMPLETIONS: [(&str, &str); 3] = [
    ("bash", "usr/share/bash-completion/completions/weir"),
    ("zsh", "usr/share/zsh/vendor-completions/_weir"),
    ("fish", "usr/share/fish/vendor_completions.d/weir.fish"),
];

/// Packs `binary` and all that goes with it, and returns the package's path in `dist`.
///
/// A binary for `arm` is packed in its place. The other still writes the man pages, and shows which
/// libraries are needed.
pub fn build(sh: &Shell, binary: &Path, arm: Option<&Path>, dist: &Path) -> Result<PathBuf> {
    let (architecture, tools) = match arm {
        Some(_) => ("arm64".into(), cross::TOOLS),
        None => (cmd!(sh, "dpkg --print-architecture").read()?, ""),
    };
    let tree = tempfile::tempdir()?;
    let _in_tree = sh.push_dir(tree.path());
    let packaging = workspace().join("xtask/packaging");

    sh.copy_file(arm.unwrap_or(binary), sh.create_dir("usr/bin")?)?;
    // The symbols stay, so that a panic's backtrace has names.
    let strip = format!("{tools}strip");
    cmd!(sh, "{strip} --strip-debug usr/bin/weir")
        .quiet()
        .run()?;
    for (file, folder) in SYSTEM_FILES {
        sh.copy_file(packaging.join(file), sh.create_dir(folder)?)?;
    }
    let example = sh.read_file(workspace().join("configs/router.toml"))?;
    sh.write_file(CONFIG.trim_start_matches('/'), example)?;
    for (shell, file) in COMPLETIONS {
        let script = cmd!(sh, "{binary} generate {shell}").output()?;
        sh.write_file(file, script.stdout)?;
    }
    add_documents(sh, binary, &packaging)?;

    let size = cmd!(sh, "du --summarize --apparent-size -k").read()?;
    let size = size.trim_end_matches(['\t', '.']);
    let files = cmd!(sh, "find usr -type f").read()?;
    let sums = cmd!(sh, "md5sum").args(files.lines()).output()?.stdout;
    sh.write_file("DEBIAN/md5sums", sums)?;
    sh.write_file(
        "DEBIAN/conffiles",
        format!("{CONFIG}\n/etc/sudoers.d/weir-link\n"),
    )?;
    let libraries = libraries(sh, binary)?;
    let control = sh.read_file(packaging.join("control"))?;
    sh.write_file(
        "DEBIAN/control",
        format!(
            "{control}Version: {VERSION}\nArchitecture: {architecture}\n\
             Depends: {libraries}\nInstalled-Size: {size}\n"
        ),
    )?;
    for script in SCRIPTS {
        sh.copy_file(packaging.join(script), "DEBIAN")?;
    }
    // The builder's umask must not decide who may read the files.
    cmd!(sh, "chmod -R u=rwX,go=rX .").quiet().run()?;
    cmd!(sh, "chmod 440 etc/sudoers.d/weir-link")
        .quiet()
        .run()?;

    let deb = dist.join(format!("weir_{VERSION}_{architecture}.deb"));
    let pack = cmd!(sh, "dpkg-deb --root-owner-group -Zxz -z3 --build . {deb}");
    pack.ignore_stdout().run()?;
    Ok(deb)
}

fn add_documents(sh: &Shell, binary: &Path, packaging: &Path) -> Result<()> {
    let checkout = workspace();
    let pages = sh.create_dir("usr/share/man/man1")?;
    cmd!(sh, "{binary} generate man {pages}").quiet().run()?;

    let doc = sh.create_dir("usr/share/doc/weir")?;
    let copyright = sh.read_file(packaging.join("copyright"))?;
    let licence = sh.read_file(checkout.join("LICENSE-MIT"))?;
    sh.write_file(doc.join("copyright"), copyright + &licence)?;
    sh.write_file(doc.join("third-party"), notices::collect(sh)?)?;
    let compress = cmd!(
        sh,
        "gzip -9 --no-name --recursive {pages} {doc}/third-party"
    );
    compress.quiet().run()?;

    // They keep the checkout's names, so that the links between them hold.
    let manual = ["README.md", "docs", "configs"].map(|name| checkout.join(name));
    Ok(cmd!(sh, "cp -R {manual...} {doc}").quiet().run()?)
}

/// The packages of the shared libraries that `binary` needs, as a `Depends` field lists them.
fn libraries(sh: &Shell, binary: &Path) -> Result<String> {
    // dpkg-shlibdeps runs only in what looks like a source package.
    let source = tempfile::tempdir()?;
    let _in_source = sh.push_dir(source.path());
    sh.write_file("debian/control", "")?;
    sh.create_dir("debian/weir/DEBIAN")?;
    sh.copy_file(binary, "debian/weir")?;
    let found = cmd!(sh, "dpkg-shlibdeps --warnings=0 -O debian/weir/weir").read()?;
    let libraries = found.strip_prefix("shlibs:Depends=");
    Ok(libraries.context("no libraries were found")?.to_owned())
}
