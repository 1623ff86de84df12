//! The entry point of the `skyline` program. It only chooses the allocator, and the library's `cli`
//! module does the rest, so that the Python package can run the same program.

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    datafusion_skyline::cli::main()
}
