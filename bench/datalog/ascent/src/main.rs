//! The programs of the folder above for Ascent, with their atoms ordered by hand.
//!
//! `ascent-peer PROGRAM serial|parallel` reads the facts in the current folder, and prints the size of `out`.

// The code that Ascent's macros write draws these.
#![allow(clippy::all)]

use ascent::{Dual, ascent_run, ascent_run_par};

fn facts<const N: usize>(name: &str) -> Vec<[i32; N]> {
    let text = std::fs::read_to_string(format!("{name}.facts")).expect("a file of facts");
    let row = |line: &str| {
        let mut fields = line.split('\t').map(|field| field.parse().expect("a number"));
        std::array::from_fn(|_| fields.next().expect("a field"))
    };
    text.lines().map(row).collect()
}

macro_rules! solve {
    ($run:ident, $program:expr) => {
        match $program {
            "closure" => $run! {
                relation edge(i32, i32);
                relation out(i32, i32);
                edge(a, b) <-- for [a, b] in facts("edge");
                out(x, y) <-- edge(x, y);
                out(x, z) <-- out(x, y), edge(y, z);
            }
            .out
            .len(),
            "generation" => $run! {
                relation parent(i32, i32);
                relation out(i32, i32);
                parent(a, b) <-- for [a, b] in facts("parent");
                out(x, y) <-- parent(p, x), parent(p, y), if x != y;
                out(x, y) <-- out(a, b), parent(a, x), parent(b, y);
            }
            .out
            .len(),
            "andersen" => $run! {
                relation assign(i32, i32);
                relation load(i32, i32);
                relation store(i32, i32);
                relation out(i32, i32);
                assign(a, b) <-- for [a, b] in facts("assign");
                load(a, b) <-- for [a, b] in facts("load");
                store(a, b) <-- for [a, b] in facts("store");
                out(a, b) <-- for [a, b] in facts("address");
                out(y, x) <-- out(z, x), assign(y, z);
                out(y, w) <-- load(y, x), out(x, z), out(z, w);
                out(z, w) <-- store(y, x), out(y, z), out(x, w);
            }
            .out
            .len(),
            "distances" => $run! {
                relation road(i32, i32, i32);
                lattice distance(i32, i32, Dual<i32>);
                relation out(i32, i32);
                road(a, b, w) <-- for [a, b, w] in facts("road");
                distance(x, x, Dual(0)) <-- for [x] in facts::<1>("source");
                distance(x, z, Dual(d + w)) <-- distance(x, y, ?Dual(d)), road(y, z, w);
                out(x, y) <-- distance(x, y, ?Dual(d)), if d % 2 == 0;
            }
            .out
            .len(),
            "triangles" => $run! {
                relation link(i32, i32);
                relation out(i32, i32, i32);
                link(a, b) <-- for [a, b] in facts("link");
                out(x, y, z) <-- link(x, y), link(y, z), link(x, z);
            }
            .out
            .len(),
            other => panic!("no program is called {other}"),
        }
    };
}

fn main() {
    let arguments: Vec<String> = std::env::args().collect();
    let size = match arguments[2].as_str() {
        "parallel" => solve!(ascent_run_par, arguments[1].as_str()),
        _ => solve!(ascent_run, arguments[1].as_str()),
    };
    println!("{size}");
}
