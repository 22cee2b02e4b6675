//! `fea_filters/0.1`: where each rule runs, and what the rules do with one flow.

use std::fmt::Display;

use xrl::{Error, Reply};
use xrl_interfaces::fea_filters_v0_1 as filters;

use crate::audit::flow::Surroundings;
use crate::filter::Filters;
use crate::filter::flow::{Judgement, Verdict};
use crate::filter::listing::{Placement, Row};
use crate::kernel::Version;

pub(crate) struct InspectFilters<'a> {
    pub filters: &'a Filters,
    pub surroundings: Surroundings<'a>,
}

fn failed(error: impl Display) -> Error {
    Error::failed(format_args!("{error:#}"))
}

impl filters::Handler for InspectFilters<'_> {
    fn get_status(&mut self) -> Reply<filters::GetStatusResults> {
        let filters = self.filters.demands().filters;
        Ok(filters::GetStatusResults {
            filters4: filters[Version::V4],
            filters6: filters[Version::V6],
        })
    }

    fn get_rules(&mut self, start: u32) -> Reply<filters::GetRulesResults> {
        let listed = self.filters.ask(move |engine| engine.list(start as usize));
        let is_running = self.surroundings.dataplane.fast_path().is_some();
        xrl::later(async move {
            let (rows, done) = listed.await.flatten().map_err(failed)?;
            let mut results = filters::GetRulesResults { done, ..Default::default() };
            for Row { table, chain, handle, text, placement, in_xdp, in_kernel } in rows {
                results.tables.push(table);
                results.chains.push(chain);
                results.handles.push(handle);
                results.texts.push(text);
                results.reasons.push(match placement {
                    Placement::Xdp if is_running => String::new(),
                    Placement::Xdp => "XDP runs on no interface".into(),
                    Placement::Kernel(reason) => reason,
                });
                results.xdp_packets.push(in_xdp[0]);
                results.xdp_bytes.push(in_xdp[1]);
                results.have_counters.push(in_kernel.is_some());
                results.kernel_packets.push(in_kernel.unwrap_or_default()[0]);
                results.kernel_bytes.push(in_kernel.unwrap_or_default()[1]);
            }
            Ok(results)
        })
    }

    fn explain_flow(
        &mut self,
        question: filters::ExplainFlowArgs<'_>,
    ) -> Reply<filters::ExplainFlowResults> {
        let routed = self.surroundings.route(&question).map_err(failed)?;
        let flow = routed.flow.clone();
        let judged = self.filters.ask(move |engine| engine.judge(&flow));
        xrl::later(async move {
            let Judgement { verdict, rules } = judged.await.map_err(failed)?;
            let (verdict, obstacle) = match verdict {
                Verdict::Accept => ("accept", routed.route_obstacle),
                Verdict::Drop => ("drop", None),
                Verdict::PassUp => {
                    ("kernel", routed.route_obstacle.or(Some("a rule needs the kernel".into())))
                }
            };
            Ok(filters::ExplainFlowResults {
                packet: routed.description,
                verdict: verdict.into(),
                rules,
                obstacle: routed.ingress_obstacle.or(obstacle).unwrap_or_default(),
            })
        })
    }
}
