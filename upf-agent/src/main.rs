//! The `upf-agent` command.

fn main() -> std::process::ExitCode {
    upf_agent::cli::main()
}
