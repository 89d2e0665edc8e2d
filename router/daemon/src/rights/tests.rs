use std::fs::Permissions;
use std::os::unix::fs::{PermissionsExt, symlink};

use tempfile::TempDir;

use super::*;

const STRANGER: Uid = Uid::from_raw(54_321);

/// A name that ends in `/` is a folder.
fn tree() -> TempDir {
    let top = tempfile::tempdir_in("/tmp").unwrap();
    for (name, mode) in [
        ("./", 0o755),
        ("public", 0o644),
        ("private", 0o600),
        ("not_for_group", 0o604),
        ("editable", 0o666),
        ("closed/", 0o700),
        ("closed/public", 0o644),
        ("shared/", 0o777),
    ] {
        let path = top.path().join(name);
        match name.ends_with('/') {
            true => fs::create_dir_all(&path).unwrap(),
            false => fs::write(&path, "").unwrap(),
        }
        fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
    }
    for (name, target) in [
        ("link", top.path().join("public")),
        ("loop", "loop".into()),
        ("shared/public", "../public".into()),
        ("shared/private", "../private".into()),
    ] {
        symlink(target, top.path().join(name)).unwrap();
    }
    top
}

#[test]
fn a_path_is_judged_by_every_step_and_by_who_chose_it() {
    let (top, rights) = (tree(), Rights::of(STRANGER));
    for (name, is_public, is_fixed) in [
        ("public", true, true),
        ("link", true, true),
        ("shared/public", true, false),
        ("private", false, true),
        ("not_for_group", false, true),
        ("closed/public", false, true),
        ("closed/../public", false, true),
        ("shared/private", false, false),
        ("loop", false, false),
        ("shared", false, false),
        ("public/more", false, false),
        ("/proc/self/maps", false, false),
        ("/dev/null", false, false),
    ] {
        let opens = |chooser| rights.open(&top.path().join(name), chooser, None).is_ok();
        assert_eq!(opens(rights.chooser), is_public, "{name}");
        assert_eq!(opens(Chooser::AnyoneFor(STRANGER)), is_public, "{name}");
        let again = opens(rights.again(Chooser::Owner));
        assert_eq!(again, is_public || is_fixed, "{name}");
    }
}

#[test]
fn a_refusal_does_not_tell_whether_a_private_file_exists() {
    let (top, rights) = (tree(), Rights::of(STRANGER));
    let [there, missing] = ["closed/public", "closed/absent"].map(|name| {
        let refusal = rights.open(&top.path().join(name), rights.chooser, None);
        refusal.err().unwrap().root_cause().to_string()
    });
    assert_eq!(there, missing);
}

#[test]
fn a_config_that_others_can_write_names_files_as_they_would() {
    let top = tree();
    let chooser = |rights: Rights, name| {
        let reopened = rights.reopen_config(&top.path().join(name));
        reopened.ok().map(|(_, rights)| rights.chooser)
    };
    for (name, expected) in [
        ("private", Some(Chooser::OwnerFor(STRANGER))),
        ("editable", Some(Chooser::AnyoneFor(STRANGER))),
        ("shared/public", Some(Chooser::AnyoneFor(STRANGER))),
        ("shared/private", None),
    ] {
        assert_eq!(chooser(Rights::of(STRANGER), name), expected, "{name}");
        let own = Rights::of(Uid::effective());
        assert_eq!(chooser(own, name), Some(Chooser::Owner));
    }
}
