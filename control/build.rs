//! Generates the gRPC code. protox parses the files, so protoc is not needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=proto");
    let files =
        protox::compile(["management.proto", "route_server.proto", "gobgp.proto"], ["proto"])?;
    tonic_prost_build::configure()
        .btree_map(".sidestep.v1")
        .message_attribute(".sidestep.v1", "#[derive(serde::Serialize)]")
        .bytes(".gobgp")
        .bytes(".sidestep.routes")
        .compile_fds(files)?;
    Ok(())
}
