//! The `smf-lite` command.

fn main() -> std::process::ExitCode {
    smf_lite::cli::main()
}
