"""An SBML model, simulated by libRoadRunner under several conditions."""
