//! Finds the system's DPDK, compiles the shim against it and generates the bindings.

use std::{env, error::Error, path::PathBuf};

const FUNCTIONS: &[&str] = &[
    "rte_dev_(name|probe)",
    "rte_eal_init",
    "rte_eth_(add_rx_callback|allmulticast_enable)",
    "rte_eth_dev_(adjust_nb_rx_tx_desc|close|configure|default_mac_addr_set|info_get)",
    "rte_eth_dev_(callback_register|get_port_by_name|set_link_(down|up)|set_mtu|socket_id|start|stop)",
    "rte_eth_dev_(flow_ctrl_(get|set)|get_name_by_port|is_valid_port|reset|tx_queue_(start|stop))",
    "rte_eth_(macaddr_get|promiscuous_enable|rx_queue_setup|stats_get|tx_queue_setup)",
    "rte_mempool_(avail|in_use)_count",
    "rte_pktmbuf_pool_create",
    "rte_thread_register",
    "sidestep_.*",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=shim.h");
    println!("cargo::rerun-if-changed=shim.c");

    let dpdk = pkg_config::Config::new()
        .atleast_version("22.11")
        .cargo_metadata(false)
        .probe("libdpdk")
        .map_err(|_| "DPDK 22.11 or later was not found: install libdpdk-dev and pkg-config")?;
    let mut flags: Vec<String> =
        dpdk.include_paths.iter().map(|path| format!("-I{}", path.display())).collect();
    // DPDK's headers need SSE4.2, the least that it runs on.
    flags.extend(["-include", "rte_config.h", "-march=corei7"].map(String::from));

    cc::Build::new().file("shim.c").flags(&flags).opt_level(3).try_compile("shim")?;
    for path in &dpdk.link_paths {
        println!("cargo::rustc-link-search={}", path.display());
    }
    // Drivers are plug-ins, which the EAL loads by itself.
    let linked = ["rte_ethdev", "rte_mbuf", "rte_mempool", "rte_eal", "rte_log"];
    for library in dpdk.libs.iter().filter(|library| linked.contains(&library.as_str())) {
        println!("cargo::rustc-link-lib={library}");
    }

    bindgen::builder()
        .header("shim.h")
        .clang_args(&flags)
        .allowlist_function(FUNCTIONS.join("|"))
        .allowlist_var("SIDESTEP_.*|RTE_MAX_ETHPORTS|RTE_MP_MAX_FD_NUM|RTE_PKTMBUF_HEADROOM")
        .opaque_type("rte_mempool|rte_device|rte_mbuf")
        .derive_default(true)
        .generate_comments(false)
        .generate()?
        .write_to_file(PathBuf::from(env::var("OUT_DIR")?).join("bindings.rs"))?;
    Ok(())
}
