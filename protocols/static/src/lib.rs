//! Static routes: it keeps the configured routes and offers them to the RIB, which decides which
//! of a route's next hops can be used.

mod config;
mod handlers;
mod instance;
mod routes;

pub fn main() -> std::process::ExitCode {
    kit::main::<instance::StaticRoutes>()
}

/// The protocol's name in policies and in the RIB.
const PROTOCOL: &str = "static";
