//! The settings that Linux has for a whole host or route, on which its flows must agree.

use super::{FlowKind, Scenario, StackKind, TcpSettings};

const FIX: &str = "Linux has one such setting for all its connections: give them the same, \
                   sweep it, or use stack = \"wmax\"";

impl Scenario {
    /// Whether the kernel sends or receives anything, so that the run must be live.
    pub fn uses_kernel(&self) -> bool {
        let stacks = self.flows.iter().flat_map(|flow| flow.ends());
        (stacks.chain(self.background.iter().map(|web| web.stack)))
            .any(|stack| stack == StackKind::Kernel)
    }

    /// What to set the hosts' kernels to. The error is a cause and a fix.
    pub(crate) fn kernel_settings(&self) -> Result<TcpSettings, (String, &'static str)> {
        let flows = self.flows.iter().filter(|flow| flow.kind == FlowKind::Tcp);
        let background = self.background.iter().map(|web| ([web.stack; 2], web.tcp));
        let all = Vec::from_iter(flows.map(|flow| (flow.ends(), flow.tcp)).chain(background));
        let with_kernel_at = |ends: &[usize]| {
            let matching = all
                .iter()
                .filter(|(stacks, _)| ends.iter().any(|&end| stacks[end] == StackKind::Kernel));
            Vec::from_iter(matching.map(|&(_, settings)| settings))
        };
        let [senders, receivers, either] = [&[0][..], &[1], &[0, 1]].map(with_kernel_at);
        Ok(TcpSettings {
            initial_window: agreed("initial_window", &senders, |tcp| tcp.initial_window)?,
            min_rto: agreed("min_rto", &senders, |tcp| tcp.min_rto)?,
            delayed_ack: agreed("delayed_ack", &receivers, |tcp| tcp.delayed_ack)?,
            sack: agreed("sack", &either, |tcp| tcp.sack)?,
            timestamps: agreed("timestamps", &either, |tcp| tcp.timestamps)?,
            window_scale: agreed("window_scale", &either, |tcp| tcp.window_scale)?,
            ..TcpSettings::default()
        })
    }
}

fn agreed<T: PartialEq>(
    key: &str,
    flows: &[TcpSettings],
    value: fn(&TcpSettings) -> T,
) -> Result<T, (String, &'static str)> {
    let first = value(flows.first().unwrap_or(&TcpSettings::default()));
    match flows.iter().all(|settings| value(settings) == first) {
        true => Ok(first),
        false => Err((format!("the kernel's flows differ in `{key}`"), FIX)),
    }
}
