use std::fs;
use std::path::Path;

use tenrel_datalog::{Destination, Dialect, Options, Program, Sources};

use crate::{execute, failure, options, outcome, rows};

#[test]
fn macros_expand_as_in_c() {
    let program = r#"
#define TWICE(x) ((x) + (x))
#define N 4
#define QUOTE(x) #x
#define SPELL(x) QUOTE(x)
#define RELATION(name, ...) .decl name##_1(v: symbol) \
    .output name ## _1 \
    name##_1(cat(__VA_ARGS__)).
#define x x
RELATION(r, QUOTE(N  +1 "q"), "/", SPELL(TWICE(N)), "/", to_string(TWICE(TWICE(N))), "N")
r_1(x) :- x = to_string(__LINE__). /* N
#error in a comment */
#undef N
r_1(N) :- N = "TWICE(1)"."#;
    assert_eq!(rows(program), r#"11; N +1 "q"/((4) + (4))/16N; TWICE(1)"#);
}

#[test]
fn conditions_choose_one_branch() {
    let program = "
.decl r(x: number) .output r
#if defined(A) && A * 2 == 6 || 0 && 1 / 0
  r(1).
  #ifndef B
    r(2).
  #else
    r(3).
  #endif
#elif RAM_DOMAIN_SIZE == (UNKNOWN ? 0 : 1 << 5)
  r(4).
#else
  it's not \"read
#endif";
    for (macros, expected) in [(&["A=3"][..], "1; 2"), (&["A=3", "B"], "1; 3"), (&["A"], "4")] {
        let macros: Vec<_> = macros.iter().map(|&text| text.into()).collect();
        let options = Options { macros: &macros, ..options(Dialect::Souffle) };
        assert_eq!(outcome(program, &options, Path::new(".")).unwrap(), expected);
    }
}

#[test]
fn included_files_are_found_and_keep_their_lines() {
    let folder = tempfile::tempdir().unwrap();
    let write = |name: &str, text: &str| fs::write(folder.path().join(name), text).unwrap();
    fs::create_dir(folder.path().join("library")).unwrap();
    write("main.dl", "\u{feff}#include \"near.dl\"\r\n.include \"near.dl\"\r\n#include <far.dl>\r\n.printsize r\r\n");
    write("near.dl", "#pragma once\n.decl r(x: number)");
    let folders = [folder.path().join("library")];
    let options = Options { include_folders: Some(&folders), ..options(Dialect::Souffle) };
    let run = |far| {
        write("library/far.dl", far);
        let mut sources = Sources::from_file(&folder.path().join("main.dl")).unwrap();
        execute(&mut sources, &options, folder.path(), Destination::StandardOutput).map_err(|error| {
            let place = sources.locate(error.span.clone().unwrap()).unwrap();
            format!("{}:{} {error}", place.path.unwrap().file_name().unwrap().display(), place.line)
        })
    };
    assert_eq!(run(".once\nr(1). r(2).\n#include \"far.dl\"").unwrap(), "r\t2\n");
    assert_eq!(run("r(0).\n\nr(1 / x) :- r(x).").unwrap_err(), "far.dl:3 division by zero");
    assert_eq!(
        run("\n#include \"far.dl\"").unwrap_err(),
        "far.dl:2 includes pass the limit of 64 deep, or 100000 in all"
    );
}

#[test]
fn including_can_be_forbidden() {
    let options = Options { include_folders: None, ..options(Dialect::Sql) };
    let error = Program::compile(&mut Sources::from_text("#include \"Cargo.toml\"").unwrap(), &options).unwrap_err();
    assert_eq!(error.message, "this program cannot include files");
}

#[test]
fn an_error_in_a_macro_is_at_its_call() {
    let program = "#define FACT(x) q(x).\n.decl r(x: number)\n\nFACT(1)";
    assert!(failure(program).starts_with("4: «FACT(1)» the relation `q` is not declared"));
}
