//! A vector field's definition as the arguments of FT.CREATE.

use super::spec::{Algorithm, COMPRESSIONS, ELEMENTS, METRICS, VectorSpec, position_of};

impl VectorSpec {
    /// The words that follow VECTOR.
    pub fn words(&self) -> Vec<String> {
        let (format, tuning) = (self.format, &self.tuning);
        let mut pairs = vec![
            (
                "TYPE",
                ELEMENTS[position_of(&ELEMENTS, format.element)].0.into(),
            ),
            ("DIM", format.dimensions.to_string()),
            (
                "DISTANCE_METRIC",
                METRICS[position_of(&METRICS, format.metric)].0.into(),
            ),
        ];
        let names: &[&str] = match self.algorithm {
            Algorithm::Flat => &[],
            Algorithm::Hnsw => &["M", "EF_CONSTRUCTION", "EF_RUNTIME"],
            Algorithm::Vamana => &[
                "GRAPH_MAX_DEGREE",
                "CONSTRUCTION_WINDOW_SIZE",
                "SEARCH_WINDOW_SIZE",
            ],
        };
        let sizes = [tuning.degree, tuning.ef_construction, tuning.ef_runtime];
        pairs.extend(names.iter().copied().zip(sizes.map(|it| it.to_string())));
        if !self.is_flat() {
            pairs.push(("EPSILON", tuning.epsilon.to_string()));
        }
        if tuning.compression != 0 {
            let name = COMPRESSIONS[position_of(&COMPRESSIONS, tuning.compression)].0;
            pairs.push(("COMPRESSION", name.into()));
        }
        let optional = [
            ("TRAINING_THRESHOLD", tuning.training_threshold),
            ("REDUCE", tuning.reduced_dimensions),
        ];
        pairs.extend(
            optional
                .into_iter()
                .filter(|it| it.1 != 0)
                .map(|it| (it.0, it.1.to_string())),
        );

        let head = [self.algorithm.name().into(), (2 * pairs.len()).to_string()];
        let attributes = pairs
            .into_iter()
            .flat_map(|(name, value)| [name.into(), value]);
        head.into_iter().chain(attributes).collect()
    }
}
