//! `fea_health/0.1`.

use xrl::Reply;
use xrl_interfaces::fea_health_v0_1 as health;

use super::Service;
use super::accelerate::NO_TRACER;
use super::comparison::Repairs;

impl health::Handler for Service {
    fn get_losses(&mut self) -> Reply<health::GetLossesResults> {
        self.acceleration.read_losses();
        let mut all = health::GetLossesResults::default();
        for (loss, &packets) in self.acceleration.losses.totals() {
            let Some(egress) = self.links.get(loss.egress) else { continue };
            let ingress = loss.ingress.and_then(|index| self.links.get(index));
            all.egress_ifnames.push(egress.name.to_string());
            all.ingress_ifnames.push(ingress.map(|link| link.name.to_string()).unwrap_or_default());
            all.causes.push(loss.cause.to_string());
            all.packets.push(packets);
        }
        if let Some(Err(error)) = &self.acceleration.tracer {
            all.warning = format!("{NO_TRACER}: {error}");
        }
        Ok(all)
    }

    fn get_repairs(&mut self) -> Reply<health::GetRepairsResults> {
        let Repairs { links, neighbours, our_routes, foreign_routes } = self.comparison.repairs;
        Ok(health::GetRepairsResults {
            comparisons: self.comparison.passes,
            kinds: ["link", "neighbour", "our-route", "foreign-route"].map(str::to_owned).into(),
            repairs: vec![links, neighbours, our_routes, foreign_routes],
        })
    }

    fn compare(&mut self) -> Reply<()> {
        self.comparison.start_now();
        Ok(())
    }
}
