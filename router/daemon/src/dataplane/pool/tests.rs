use super::*;
use crate::config::PortConfig;

fn config(lan: &[(&str, &str)], wan: &[(&str, &str)]) -> Config {
    let port = |name, keys| PortConfig::new(name).with_changes(keys).unwrap();
    let ports = vec![port("lan0", lan), port("wan0", wan)];
    Config {
        ports,
        ..Config::default()
    }
}

fn interfaces(mtu: u32) -> Vec<PortShape> {
    vec![PortShape { mtu, rx_queues: 1 }; 2]
}

#[test]
fn a_delay_line_is_sized_for_small_frames_at_the_fastest_rate_up_to_the_cap() {
    let lan = |delay, rate| {
        let config = config(&[("delay", delay), ("limit", "10")], &[("rate", rate)]);
        demands(&config, &interfaces(1500), CopyMode::Copy).unwrap()[0].buffers(1) - 12
    };
    // 64 kB in flight, then 12.5 MB, then 150 MB.
    assert_eq!(lan("10ms", "51.2mbit"), 1000);
    assert_eq!(lan("100ms", "1gbit"), 32_768);
    assert_eq!(lan("120ms", "10gbit"), 100_000);
}

#[test]
fn the_pool_stops_growing_with_the_queues_so_the_kernels_part_grows_in_line() {
    let config = config(&[], &[("rate", "100mbit")]);
    let sizes = |rx_queues| {
        let shapes = [PortShape {
            mtu: 1500,
            rx_queues,
        }; 2];
        let pool = PoolSize::in_mode(&config, &shapes, CopyMode::ZeroCopy).unwrap();
        (pool.memory(), pool.kernel_memory(&shapes).0 >> 20)
    };
    // 4096 for the queues and 6400 for each port, at 4 KiB. Each socket takes 2.26 MiB.
    assert_eq!(sizes(4), (Bytes(66 << 20), 19));
    assert_eq!(sizes(48), (Bytes(66 << 20), 218));
}

#[test]
fn rate_limit_and_delay_can_all_be_doubled() {
    for mtu in [1500, 9000] {
        for (limit, doubled) in [("20000", "40000"), ("9MB", "18MB"), ("300ms", "600ms")] {
            let start = [("rate", "2gbit"), ("delay", "50ms"), ("limit", limit)];
            let start = config(&[("delay", "50ms")], &start);
            let pool = PoolSize::unbounded(&start, &interfaces(mtu), CopyMode::Copy).unwrap();
            let more = [("rate", "4gbit"), ("delay", "100ms"), ("limit", doubled)];
            let more = config(&[("delay", "100ms")], &more);
            pool.check(&start, &more, &interfaces(mtu)).unwrap();
            let shares = pool.shares(&more, &interfaces(mtu)).unwrap();
            assert!(shares.iter().sum::<usize>() <= pool.queues);
        }
    }
}

#[test]
fn a_pool_that_a_larger_mtu_left_short_takes_a_change_that_needs_no_more() {
    let limit = |packets| config(&[], &[("rate", "10mbit"), ("limit", packets)]);
    let mut fixed = limit("10000");
    fixed.dataplane.memory = Some(Bytes(64 << 20));
    let pool = PoolSize::new(&fixed, &interfaces(1500)).unwrap();
    let change = |packets| pool.check(&limit("10000"), &limit(packets), &interfaces(9000));
    assert!(change("8000").is_ok() && change("10000").is_ok());
    assert!(change("10001").is_err());
}

#[test]
fn too_little_memory_and_too_large_a_change_are_refused() {
    let mut small = config(&[], &[("rate", "10mbit"), ("limit", "1000")]);
    small.dataplane.memory = Some(Bytes(32 << 20));
    let pool = PoolSize::new(&small, &interfaces(1500)).unwrap();
    let large = config(&[], &[("rate", "10mbit"), ("limit", "100000")]);
    let error = pool.check(&small, &large, &interfaces(1500)).unwrap_err();
    assert!(error.to_string().contains("dataplane.memory"), "{error}");

    small.dataplane.memory = Some(Bytes(1 << 20));
    let error = PoolSize::new(&small, &interfaces(1500)).unwrap_err();
    assert!(
        error.to_string().contains("dataplane.memory = 1MiB"),
        "{error}"
    );
    small.dataplane.memory = Some(Bytes(100 << 20));
    assert_eq!(
        PoolSize::new(&small, &interfaces(1500)).unwrap().buffers(),
        51_200
    );
}

#[test]
fn a_small_link_has_a_small_pool_and_room_to_become_a_large_one() {
    let small = config(&[("delay", "300ms")], &[("rate", "31mbit")]);
    let pool = PoolSize::new(&small, &interfaces(1500)).unwrap();
    // 4096 buffers for the queues and 2304 for each port's rings, at 2 KiB.
    assert_eq!(pool.memory(), Bytes(17 << 20));
    let large = config(
        &[("delay", "300ms")],
        &[("rate", "144mbit"), ("delay", "100ms")],
    );
    pool.check(&small, &large, &interfaces(1500)).unwrap();
    let vast = config(&[], &[("rate", "31mbit"), ("limit", "500000")]);
    assert!(pool.check(&small, &vast, &interfaces(1500)).is_err());
}

#[test]
fn all_ports_together_spill_half_of_what_the_pool_leaves_of_a_cgroups_limit() {
    let (small, shapes) = (config(&[], &[("rate", "31mbit")]), interfaces(1500));
    let free = PoolSize::unbounded(&small, &shapes, CopyMode::Copy).unwrap();
    // The pool takes 17 MiB and the kernel 3, which leaves each of two ports 20 MiB.
    let pool = free.within(Bytes(100 << 20), &shapes);
    assert_eq!(pool.spill, 10_240);
    let large = config(&[], &[("rate", "31mbit"), ("limit", "20000")]);
    free.check(&small, &large, &shapes).unwrap();
    let refusal = pool.check(&small, &large, &shapes).unwrap_err().to_string();
    assert!(refusal.contains("memory limit of 100MiB"), "{refusal}");

    assert_eq!(free.within(Bytes(1 << 50), &shapes), free);
    let starved = free.within(Bytes(1 << 20), &shapes);
    let shares = [starved, free].map(|pool| pool.shares(&small, &shapes).unwrap());
    assert_eq!(shares[0], shares[1]);
}
