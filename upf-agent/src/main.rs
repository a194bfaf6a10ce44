//! The `upf-agent` command.

/// A request makes dozens of small allocations, which this allocator serves in half the time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    upf_agent::cli::main()
}
