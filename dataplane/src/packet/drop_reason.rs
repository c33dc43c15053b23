//! Every reason for which a worker drops a frame, with the name that `show drops` prints.

macro_rules! drop_reasons {
    ($($variant:ident $name:literal $meaning:literal)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum DropReason {
            $(#[doc = $meaning] $variant,)*
        }

        impl DropReason {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            pub fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning,)* }
            }
        }
    };
}

drop_reasons! {
    Truncated "truncated" "shorter than its headers say"
    Oversize "oversize" "longer than a packet buffer"
    NotIpv6 "not_ipv6" "of a protocol that the underlay does not run, on a core port"
    NotForUs "not_for_us" "from the core, and for a MAC or an IP address that this PE does not answer for"
    BadExtensionHeader "bad_extension_header" "extension headers malformed, misplaced or more than 8"
    UnknownOption "unknown_option" "an IPv6 option that may not be skipped"
    Fragment "fragment" "an IP fragment"
    SegmentsLeft "segments_left" "a routing header with segments left"
    UpperLayer "upper_layer" "a payload that this address does not take"
    BadIcmp "bad_icmp" "malformed ICMP or ICMPv6, or a type that needs no answer"
    UntrustedSource "untrusted_source" "for a SID, a tunnel or multihop BFD, from a source that may not send there"
    UnknownSid "unknown_sid" "in the locator, but no such function"
    UnknownArgument "unknown_argument" "an argument that this function does not have"
    BadLacp "bad_lacp" "a malformed LACPDU or marker, or one of too many"
    NotBundled "not_bundled" "from a port on which LACP has not agreed"
    NoCircuit "no_circuit" "no circuit takes this port and VLAN"
    Blocked "blocked" "the circuit is blocked or shut down"
    CircuitDown "circuit_down" "the circuit is down and has no backup"
    RerouteTargetDown "reroute_target_down" "already rerouted, and this circuit is down too"
    BadSourceMac "bad_source_mac" "a multicast or zero source MAC, or the gateway's"
    LinkLocal "link_local" "a control frame that stays on its link"
    Storm "storm" "broadcast, multicast or unknown, beyond the circuit's storm_limit"
    SameCircuit "same_circuit" "the destination is on the circuit that it came from"
    NoFloodTarget "no_flood_target" "flooded, with nowhere to go"
    NoRemote "no_remote" "no remote PE is known for it"
    NoRoute "no_route" "no route to its destination has a live, resolved next hop"
    Mtu "mtu" "longer than the outgoing port's MTU, or than its memif peer's buffers"
    NoBuffer "no_buffer" "no packet buffer or headroom was free"
    PortDown "port_down" "the port went down with the frame in its queue"
    TxFull "tx_full" "the port did not take the frame in time"
    NoNextHeader "no_next_header" "next header 59 at a SID, which older SRv6 code sends for Ethernet: it must be 143"
    BadBfd "bad_bfd" "a malformed BFD packet or peer's statement, or one of too many"
    StoodStill "stood_still" "it waited while this PE stood still, or came before the PE had checked its roles again"
    HopLimit "hop_limit" "to be forwarded, with no hop left"
    NotRoutable "not_routable" "to be forwarded, from or to an address that must not cross a router"
    BadSegmentList "bad_segment_list" "an SRH whose Segments Left or Last Entry is beyond its list"
    PuntLimit "punt_limit" "for the kernel, beyond the limit of its class"
    HostBfd "host_bfd" "the kernel's BFD, where the PE runs its own: from the node's address, or to the next hop of a [[route]]"
    BadIpv4 "bad_ipv4" "an IPv4 header with a wrong version, or with lengths that disagree"
    BadChecksum "bad_checksum" "a wrong IPv4 header checksum, or a wrong or missing one on MPLS in UDP"
    BadArp "bad_arp" "malformed ARP, on a core port"
    BadVxlan "bad_vxlan" "a VXLAN header without its I flag"
    UnknownVni "unknown_vni" "a VNI that this PE does not have"
    InnerTag "inner_tag" "a VLAN tag that its VXLAN bridge does not carry, or that is not in its VLAN bundle"
    UnknownLabel "unknown_label" "an MPLS label that this PE has not assigned, or an ESI label that it does not have"
    LabelStack "label_stack" "more labels than the service takes, or none that names a service"
    BadControlWord "bad_control_word" "no control word where the service has one, or one for OAM"
    NotIp "not_ip" "for a gateway or a VRF, and neither IPv4 nor IPv6"
    MartianSource "martian_source" "to be routed in a VRF, from an address that must not cross a router"
    NoVrfRoute "no_vrf_route" "its VRF has no route to its destination, or one that discards"
    BackToCore "back_to_core" "it came to a VRF from the core, and the VRF's route leads back there"
    HostSilent "host_silent" "its host or next hop did not answer ARP or ND"
    ResolveLimit "resolve_limit" "for a host with no known MAC, beyond the limits on probes and held packets"
    BadITag "bad_i_tag" "for a PBB backbone, and without a whole I-tag and a customer's frame after it"
    UnknownIsid "unknown_isid" "an I-SID that this PE does not have on that backbone"
}
