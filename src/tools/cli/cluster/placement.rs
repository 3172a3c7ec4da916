//! Choosing the masters and the replicas of a new cluster, so that the loss of one host costs as
//! little as possible.

/// Nodes are referred to by their index in the list of hosts.
pub struct Placement {
    pub masters: Vec<usize>,
    /// Each replica, with its master.
    pub replicas: Vec<(usize, usize)>,
}

/// A replica on its master's host is this much worse than two replicas of a master on one host.
const COST_OF_MASTERS_HOST: usize = 10_000;

impl Placement {
    /// `hosts` has each node's host. `master_count` must be from 1 to the number of nodes.
    pub fn new(hosts: &[&str], master_count: usize) -> Self {
        // Taking the first node of each host, then the second and so on, spreads the masters.
        let rank_on_host = |node: usize| {
            hosts[..node]
                .iter()
                .filter(|&&host| host == hosts[node])
                .count()
        };
        let mut masters: Vec<_> = (0..hosts.len()).collect();
        masters.sort_by_cached_key(|&node| rank_on_host(node));
        let others = masters.split_off(master_count);
        let replicas = others
            .into_iter()
            .zip(masters.iter().copied().cycle())
            .collect();
        let mut placement = Self { masters, replicas };
        while placement.improve(hosts) {}
        placement
    }

    /// Swaps the masters of two replicas wherever that helps, and returns whether it ever did.
    fn improve(&mut self, hosts: &[&str]) -> bool {
        let mut has_improved = false;
        for first in 0..self.replicas.len() {
            for second in 0..first {
                let cost = |placement: &Self| {
                    placement.cost_of(first, hosts) + placement.cost_of(second, hosts)
                };
                let before = cost(self);
                self.swap_masters(first, second);
                if cost(self) < before {
                    has_improved = true;
                } else {
                    self.swap_masters(first, second);
                }
            }
        }
        has_improved
    }

    fn swap_masters(&mut self, first: usize, second: usize) {
        let first_master = self.replicas[first].1;
        self.replicas[first].1 = self.replicas[second].1;
        self.replicas[second].1 = first_master;
    }

    /// How badly the `nth` replica is placed.
    fn cost_of(&self, nth: usize, hosts: &[&str]) -> usize {
        let (replica, master) = self.replicas[nth];
        let siblings = self
            .replicas
            .iter()
            .filter(|&&(other, its_master)| other != replica && its_master == master);
        let on_same_host = siblings
            .filter(|&&(sibling, _)| hosts[sibling] == hosts[replica])
            .count();
        on_same_host + COST_OF_MASTERS_HOST * usize::from(hosts[replica] == hosts[master])
    }

    /// The warning about replicas that could not be kept apart, if there are any.
    pub fn warning(&self, hosts: &[&str]) -> Option<&'static str> {
        match (0..self.replicas.len())
            .map(|nth| self.cost_of(nth, hosts))
            .max()?
        {
            0 => None,
            COST_OF_MASTERS_HOST.. => Some("Some slaves are in the same host as their master"),
            _ => Some("Some slaves of the same master are in the same host"),
        }
    }
}

#[test]
fn each_copy_of_a_shard_gets_a_host_of_its_own() {
    let hosts = ["a", "a", "a", "b", "b", "b", "c", "c", "c"];
    let placement = Placement::new(&hosts, 3);
    assert_eq!(placement.masters, [0, 3, 6]);
    for &master in &placement.masters {
        let replicas = placement.replicas.iter().filter(|(_, its)| *its == master);
        let mut used: Vec<_> = replicas.map(|&(replica, _)| hosts[replica]).collect();
        used.push(hosts[master]);
        used.sort();
        assert_eq!(used, ["a", "b", "c"]);
    }
    assert_eq!(placement.warning(&hosts), None);
    assert!(Placement::new(&["a"; 6], 3).warning(&["a"; 6]).is_some());
}
