//! Links the `skyline` program at a fixed address on Linux.
//!
//! The program has about half a million pointers in its constant data. At a random address the
//! loader must adjust them all, which takes as long as the rest of a short query. The heap, the
//! stacks and the shared libraries keep their random addresses. With `SKYLINE_PIE` set, so does the
//! program. Nothing here affects the library, or a program that embeds it.

use std::env;

fn main() {
    println!("cargo::rerun-if-env-changed=SKYLINE_PIE");
    let is_linux = env::var("TARGET").is_ok_and(|target| target.ends_with("-linux-gnu"));
    if is_linux && env::var_os("SKYLINE_PIE").is_none() {
        println!("cargo::rustc-link-arg-bins=-no-pie");
    }
}
