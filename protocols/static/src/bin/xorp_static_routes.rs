//! Static routes.

fn main() -> std::process::ExitCode {
    static_routes::main()
}
