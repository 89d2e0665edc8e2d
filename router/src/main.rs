//! The `weir` command.

fn main() -> std::process::ExitCode {
    weir_router::cli::main()
}
