//! Small workspaces, changed in each way and put through the real rustdoc.

use xshell::{Shell, cmd};

use super::line;
use super::listing::Listing;
use super::verdict::{self, Promises};

/// `weir_top` depends on `weir_base`.
fn listing(top: &str, base: &str) -> Listing {
    let sh = Shell::new().unwrap();
    let folder = sh.create_temp_dir().unwrap();
    sh.change_dir(folder.path());
    let package = |name| format!("[package]\nname = 'weir_{name}'\nedition = '2024'\n");
    let workspace = "[workspace]\n[dependencies]\nweir_base.path = 'base'";
    let source = |text| format!("#![allow(warnings)]\n{text}");
    for (file, text) in [
        ("Cargo.toml", package("top") + workspace),
        ("src/lib.rs", source(top)),
        ("base/Cargo.toml", package("base")),
        ("base/src/lib.rs", source(base)),
    ] {
        sh.write_file(file, text).unwrap();
    }
    let lock = cmd!(sh, "cargo generate-lockfile --offline --quiet");
    lock.run().unwrap();
    super::list(&sh, folder.path(), &folder.path().join("target")).unwrap()
}

fn released(top: &str) -> Promises {
    let stored = line::write(listing(top, "").documented());
    Promises {
        releases: [("1".into(), line::read(&stored))].into(),
        ..Promises::default()
    }
}

/// The subjects of the lines in the paragraph that has these words.
fn blamed(faults: &[String], words: &str) -> Vec<String> {
    let paragraphs = faults.iter().filter(|fault| fault.contains(words));
    let lines = paragraphs.flat_map(|fault| fault.lines().skip(1));
    let mut subjects =
        Vec::from_iter(lines.map(|line| line::subject(line).replace("weir_top::", "")));
    subjects.sort();
    subjects.dedup();
    subjects
}

/// Rows of the item to blame, its source in the release, and its source now.
#[rustfmt::skip]
const BREAKS: &[[&str; 3]] = &[
    ["removed", "pub fn removed() {}", ""],
    ["Private::method", "pub struct Private(u8); impl Private { pub fn method(&self) {} }",
        "pub struct Private(u8); impl Private { pub(crate) fn method(&self) {} }"],
    ["argument", "pub fn argument(_: u8) {}", "pub fn argument(_: u16) {}"],
    ["constant", "pub const fn constant() {}", "pub fn constant() {}"],
    ["Retyped::a", "pub struct Retyped { pub a: u8 }", "pub struct Retyped { pub a: u16 }"],
    ["Field", "pub struct Field { pub a: u8 }", "pub struct Field { pub a: u8, pub b: u8 }"],
    ["Secret", "pub struct Secret { pub a: u8 }", "pub struct Secret { pub a: u8, b: u8 }"],
    ["Veiled", "pub struct Veiled { pub a: u8 }", "pub struct Veiled { pub a: u8, #[doc(hidden)] pub b: u8 }"],
    ["Tuple", "pub struct Tuple(pub u8);", "pub struct Tuple(pub u8, u8);"],
    ["Unit", "pub struct Unit;", "pub struct Unit {}"],
    ["Opened", "pub struct Opened { pub a: u8 }", "#[non_exhaustive] pub struct Opened { pub a: u8 }"],
    ["Variant", "pub enum Variant { A }", "pub enum Variant { A, B }"],
    ["Masked", "pub enum Masked { A }", "pub enum Masked { A, #[doc(hidden)] B }"],
    ["Inner::A", "#[non_exhaustive] pub enum Inner { A { a: u8 } }", "#[non_exhaustive] pub enum Inner { A { a: u8, b: u8 } }"],
    ["Shut::A", "pub enum Shut { A(u8) }", "pub enum Shut { #[non_exhaustive] A(u8) }"],
    ["Asks", "pub trait Asks {}", "pub trait Asks { #[doc(hidden)] fn more(&self); }"],
    ["Bodiless", "pub trait Bodiless { fn a(&self) {} }", "pub trait Bodiless { fn a(&self); }"],
    ["Object", "pub trait Object {}", "pub trait Object { #[doc(hidden)] fn generic<T>(&self) {} }"],
    ["Derived", "#[derive(Clone, Debug)] pub struct Derived;", "#[derive(Debug)] pub struct Derived;"],
    ["Sent", "pub struct Sent(u8);", "pub struct Sent(*const u8);"],
    ["Bound", "pub struct Bound<T>(T); impl<T> Bound<T> { pub fn a() {} }",
        "pub struct Bound<T>(T); impl<T: Copy> Bound<T> { pub fn a() {} }"],
    ["Yields", "pub struct Yields; impl Iterator for Yields { type Item = u8; fn next(&mut self) -> Option<u8> { None } }",
        "pub struct Yields; impl Iterator for Yields { type Item = i8; fn next(&mut self) -> Option<i8> { None } }"],
    ["other", "pub fn aliased() {} pub use aliased as other;", "pub fn aliased() {}"],
    ["swapped", "pub mod a { pub struct S; } pub mod b { pub struct S; } pub fn swapped(_: a::S) {}",
        "pub mod a { pub struct S; } pub mod b { pub struct S; } pub fn swapped(_: b::S) {}"],
    ["unnamed::Got::a", "mod c { pub struct Got { pub a: u8, b: u8 } } pub fn get(_: fn(c::Got)) {}",
        "mod c { pub struct Got { a: u8, b: u8 } } pub fn get(_: fn(c::Got)) {}"],
];

#[test]
fn every_kind_of_break_is_found_and_only_the_manual_excuses_one() {
    let column = |index: usize| String::from_iter(BREAKS.iter().map(|row| row[index]));
    let (mut promises, today) = (released(&column(1)), listing(&column(2), ""));
    let mut expected = Vec::from_iter(BREAKS.iter().map(|row| row[0]));
    expected.sort();
    assert_eq!(blamed(&promises.faults(&today), "held in 1"), expected);

    promises.exceptions = verdict::exceptions(
        "| `1` | `weir_top` | `Field`, `aliased` | Unlike `Secret` |\n\
         | `2` | `weir_top` | `Variant` | Another release |",
    );
    let faults = promises.faults(&today);
    expected.retain(|name| *name != "Field");
    assert_eq!(blamed(&faults, "held in 1"), expected);
    assert_eq!(blamed(&faults, "excuse nothing"), ["Variant", "aliased"]);
}

#[test]
fn items_may_move_be_hidden_and_change_in_private() {
    let promises = released(
        "pub mod moved { pub struct A { pub a: u8 } impl A { pub fn new() -> A { A { a: 0 } } } }
         pub mod kept { pub enum B { X(crate::moved::A) } pub struct Old(u8); pub fn f(_: Old) {} }
         pub struct Opaque(u8, u8);
         pub trait Asks { fn a(&self); }
         #[doc(hidden)] pub fn never_promised() {}",
    );
    let today = listing(
        "pub use weir_base::moved;
         pub mod kept {
             pub use crate::released::*;
             #[doc(hidden)] pub use crate::shared::New as Old;
             #[doc(hidden)] pub fn f(renamed: crate::shared::New) {}
         }
         mod released { #[deprecated] pub enum B { X(weir_base::moved::A) } }
         #[non_exhaustive] pub struct Opaque { a: u64 }
         pub trait Asks { fn a(&self) {} }
         #[doc(hidden)] pub mod shared { pub struct New(u16); pub struct Ours { pub a: u8 } }
         impl From<shared::Ours> for Opaque { fn from(_: shared::Ours) -> Self { Self { a: 0 } } }",
        "#[doc(hidden)] pub mod moved { pub use crate::private::A; }
         mod private { pub struct A { pub a: u8 } impl A { pub fn new() -> A { A { a: 0 } } } }",
    );
    assert_eq!(promises.faults(&today), [""; 0]);
}

#[test]
fn a_new_item_is_hidden_or_listed_and_a_new_type_can_grow() {
    let mut promises =
        released("#[non_exhaustive] pub struct Old {} #[doc(hidden)] pub fn shown() {}");
    let today = listing(
        "#[derive(Clone)] #[non_exhaustive] pub struct Old { pub more: u8 }
         impl Old { pub fn method() {} }
         pub fn shown() {}
         pub mod fresh {
             #[non_exhaustive] pub struct Open { pub a: u8 }
             pub enum Closed { A }
         }",
        "",
    );
    #[rustfmt::skip]
    let new = [
        "Old", "Old::method", "Old::more", "fresh", "fresh::Closed", "fresh::Closed::A",
        "fresh::Open", "fresh::Open::a", "shown",
    ];
    assert_eq!(blamed(&promises.faults(&today), "newly public"), new);

    promises.additions = verdict::additions(
        "weir_top::Old\nweir_top::Old::more\nimpl std::clone::Clone for weir_top::Old\n\
         weir_top::fresh\nweir_top::fresh::Closed",
    );
    let faults = promises.faults(&today);
    let left = ["Old::method", "fresh::Open", "fresh::Open::a", "shown"];
    assert_eq!(blamed(&faults, "newly public"), left);
    assert_eq!(blamed(&faults, "could never grow"), ["fresh::Closed"]);
    assert_eq!(blamed(&faults, "not new public"), ["Old"]);
}
