//! Which rules count as a firewall on forwarded traffic, in each of the three back ends.

use super::{Report, healthy, shell};
use crate::support;

/// What `weir doctor` should make of some rules.
#[derive(Clone, Copy)]
enum Verdict {
    Harmless,
    Touches,
    Translates,
    Filters,
}
use Verdict::{Filters, Harmless, Touches, Translates};

/// Plants each script in turn, after `reset`.
fn check(reset: &str, cases: impl IntoIterator<Item = (String, Verdict)>) {
    let router = &healthy().router;
    for (script, verdict) in cases {
        println!("{script}");
        shell(router, &format!("{reset}\n{script}"));
        let report = Report::of(router, "");
        let (label, words) = match verdict {
            Harmless => ("ok", "no firewall rule acts on forwarded traffic"),
            Touches => ("warning", "the firewall marks, logs or edits"),
            Translates => ("FAIL", "the firewall applies NAT"),
            Filters => ("FAIL", "the firewall filters"),
        };
        report.expect(label, words);
    }
    Report::of(router, "bypass_firewall = true").expect_health();
}

#[test]
fn nftables() {
    let Some(_turn) = support::root() else { return };
    #[rustfmt::skip]
    let cases = [
        ("inet", "filter hook forward", "", Harmless),
        ("inet", "filter hook forward", "ct state established counter accept", Harmless),
        ("inet", "filter hook input", "policy drop; tcp dport 22 reject", Harmless),
        ("inet", "filter hook output", "drop", Harmless),
        ("inet", "filter hook forward", "drop; }; flags dormant; chain d {", Harmless),
        ("inet", "filter hook forward", "}; chain unused { drop", Harmless),
        ("bridge", "filter hook forward", "policy drop", Harmless),
        ("ip", "nat hook postrouting", "oifname \"docker*\" masquerade", Harmless),
        ("ip", "nat hook postrouting", "oifname \"wan\" masquerade", Harmless),
        ("ip", "filter hook prerouting", "iif lo drop", Harmless),
        ("netdev", "filter hook ingress device lo", "drop", Harmless),
        ("inet", "filter hook forward", "tcp flags syn tcp option maxseg size set 1400", Touches),
        ("inet", "filter hook prerouting", "meta mark set 1", Touches),
        ("ip", "filter hook forward", "ip dscp set cs1", Touches),
        ("ip", "nat hook postrouting", "oifname \"wan*\" masquerade", Translates),
        ("ip", "nat hook prerouting", "iifname lan0 tcp dport 80 dnat to 10.2.0.2", Translates),
        ("inet", "filter hook forward", "policy drop", Filters),
        ("inet", "filter hook forward", "iifname != lo tcp dport 25 reject", Filters),
        ("ip6", "filter hook prerouting", "iif wan0 drop", Filters),
        ("inet", "filter hook forward", "jump d; }; chain d { goto e; }; chain e { drop", Filters),
        ("inet", "filter hook forward", "tcp dport vmap { 25 : drop, 80 : accept }", Filters),
        ("inet", "filter hook ingress device wan0", "drop", Filters),
        ("netdev", "filter hook ingress devices = { lo, lan0 }", "drop", Filters),
    ];
    let script = |(family, hook, rules, verdict)| {
        let chain = format!("chain c {{ type {hook} priority 0; {rules}\n}}");
        let table = format!("table {family} t {{ {chain}\n}}").replace("}; ", "}\n");
        (format!("nft -f - <<'END'\n{table}\nEND"), verdict)
    };
    check("nft flush ruleset", cases.map(script));
}

fn iptables(program: &str) {
    #[rustfmt::skip]
    let cases = [
        ("-L; -t nat -L", Harmless),
        ("-P INPUT DROP; -A OUTPUT -j DROP; -A FORWARD -p tcp --dport 80 -j ACCEPT", Harmless),
        ("-N unused; -A unused -j DROP; -N empty; -A FORWARD -j empty; -A FORWARD", Harmless),
        ("-t nat -A POSTROUTING -o docker+ -j MASQUERADE; -A FORWARD -i lan -j DROP", Harmless),
        ("-t mangle -A FORWARD -p tcp --syn -j TCPMSS --clamp-mss-to-pmtu", Touches),
        ("-t nat -A POSTROUTING -o wan+ -j MASQUERADE", Translates),
        ("-P FORWARD DROP", Filters),
        ("-A FORWARD ! -i lo -o wan0 -j REJECT", Filters),
        ("-t raw -A PREROUTING -i lan0 -j DROP", Filters),
        ("-N inner; -A inner -p udp -j DROP; -A FORWARD -j inner", Filters),
    ];
    let script = |commands: &str| {
        let line = |arguments| format!("{program} -w {arguments}\n");
        commands.split("; ").map(line).collect::<String>()
    };
    let reset = "-F; -X; -t nat -F; -t mangle -F; -t raw -F; -P INPUT ACCEPT; -P FORWARD ACCEPT";
    let cases = cases.map(|(commands, verdict)| (script(commands), verdict));
    check(&script(reset), cases);
}

#[test]
fn iptables_over_nftables() {
    let Some(_turn) = support::root() else { return };
    iptables("iptables-nft");
    iptables("ip6tables-nft");
}

#[test]
fn legacy_iptables() {
    let Some(_turn) = support::root() else { return };
    iptables("iptables-legacy");
    iptables("ip6tables-legacy");
}

#[test]
fn an_ipsec_policy_counts_unless_it_is_for_the_router_itself() {
    let Some(_turn) = support::root() else { return };
    let router = &healthy().router;
    let tunnel = "tmpl src 10.2.0.1 dst 10.2.0.2 proto esp mode tunnel";
    let add = |policy: String| shell(router, &format!("ip xfrm policy add {policy}"));
    add("src 10.2.0.1 dst 10.2.0.2 dir out tmpl proto esp".into());
    add(format!(
        "src 0.0.0.0/0 dst 10.8.0.0/16 dir out if_id 7 {tunnel}"
    ));
    Report::of(router, "").expect_health();

    add(format!("src 10.1.0.0/24 dst 10.9.0.0/16 dir out {tunnel}"));
    Report::of(router, "").expect("FAIL", "IPsec");
    Report::of(router, "bypass_firewall = true").expect_health();
}
