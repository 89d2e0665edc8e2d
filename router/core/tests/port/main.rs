//! A whole port in virtual time, through the public interface.

mod accounting;
mod ack_filter;
mod autorate;
mod bunch;
mod burst;
mod classes;
mod closed_loop;
mod curves;
mod downstream;
mod dual;
mod ecn;
mod estimates;
mod flow_queueing;
mod household;
mod impairments;
mod l4s;
mod open_loop;
mod rig;
mod senders;
mod settings;
mod shaper;
mod sharing;
mod super_packets;
mod traces;
