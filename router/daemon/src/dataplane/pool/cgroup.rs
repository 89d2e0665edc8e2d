//! The memory limit of this process's cgroup.

use std::fs;
use std::path::{Path, PathBuf};

use weir_core::units::Bytes;

/// The lowest limit of the cgroup and its ancestors, if any has one.
pub fn memory_limit() -> Option<Bytes> {
    let groups = fs::read_to_string("/proc/self/cgroup").ok()?;
    // `ip netns exec` gives its command a /sys without cgroups. The first process still has them.
    let mut views = ["/proc/self", "/proc/1"].map(Path::new).into_iter();
    let (view, mounts) = views.find_map(|view| {
        let mounts = fs::read_to_string(view.join("mountinfo")).ok()?;
        mounts.contains(" - cgroup").then_some((view, mounts))
    })?;
    lowest_limit(&groups, &mounts, &view.join("root"))
}

fn lowest_limit(groups: &str, mounts: &str, root: &Path) -> Option<Bytes> {
    let files = (mounts.lines()).filter_map(|mount| limit_files(groups, mount, root));
    // A file that says `max` sets no limit.
    let limit = |file| fs::read_to_string(file).ok()?.trim().parse().ok();
    files.flatten().filter_map(limit).min().map(Bytes)
}

/// The files that may hold a limit, if this line of `mountinfo` shows the process's cgroup.
fn limit_files(groups: &str, mount: &str, root: &Path) -> Option<Vec<PathBuf>> {
    let (place, kind) = mount.split_once(" - ")?;
    let (controller, names): (_, &[_]) = match kind.split(' ').next()? {
        "cgroup2" => ("", &["memory.max", "memory.high"]),
        "cgroup" => ("memory", &["memory.limit_in_bytes"]),
        _ => return None,
    };
    let group = groups.lines().find_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        (controllers.split(',').any(|name| name == controller)).then_some(group)
    })?;
    let mut fields = place.split(' ').skip(3);
    let (shown, top) = (fields.next()?, root.join(fields.next()?.strip_prefix('/')?));
    let folders = Path::new(group).strip_prefix(shown).ok()?.ancestors();
    let files = |folder| names.iter().map(move |name| Path::join(folder, name));
    Some(folders.flat_map(files).map(|file| top.join(file)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_on_the_way_up_counts() {
        let root = tempfile::tempdir().unwrap();
        let write = |file: &str, limit: &str| {
            let file = root.path().join(file);
            fs::create_dir_all(file.parent().unwrap()).unwrap();
            fs::write(file, format!("{limit}\n")).unwrap();
        };
        let limit = |groups, mounts| lowest_limit(groups, mounts, root.path()).map(|it| it.0);
        let (group, unified) = (
            "0::/a/b\n",
            "30 24 0:26 / /v2 rw shared:4 - cgroup2 none rw",
        );
        write("v2/a/b/memory.max", "max");
        write("v2/a/other/memory.max", "1");
        assert_eq!(limit(group, unified), None);
        write("v2/a/b/memory.max", "900");
        assert_eq!(limit(group, unified), Some(900));
        write("v2/a/memory.high", "700");
        assert_eq!(limit(group, unified), Some(700));

        // A container is shown only its own part of the tree.
        write("v1/memory.limit_in_bytes", "500");
        let part = "31 24 0:27 /box /v1 rw - cgroup cgroup rw,memory";
        assert_eq!(limit("5:cpu:/\n4:memory:/box/c\n0::/", part), Some(500));
        assert_eq!(limit("4:memory:/elsewhere", part), None);
    }
}
