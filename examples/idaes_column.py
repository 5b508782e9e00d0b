"""Solve an IDAES tray column from its default values, with no initialisation and no scaling. It needs idaes-pse."""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
from idaes.models_extra.column_models import TrayColumn
from idaes.models_extra.column_models.condenser import CondenserType, TemperatureSpec

import pyomo_acp  # noqa: F401

m = pyo.ConcreteModel()
m.fs = FlowsheetBlock(dynamic=False)
m.fs.properties = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="Ideal")
m.fs.column = column = TrayColumn(
    property_package=m.fs.properties,
    number_of_trays=10,
    feed_tray_location=5,
    condenser_type=CondenserType.totalCondenser,
    condenser_temperature_spec=TemperatureSpec.atBubblePoint,
)
column.feed.flow_mol.fix(40)  # mol/s
column.feed.temperature.fix(368)  # K
column.feed.pressure.fix(101_325)  # Pa
column.feed.mole_frac_comp.fix(0.5)
column.condenser.condenser_pressure.fix(101_325)
column.condenser.reflux_ratio.fix(1.4)
column.reboiler.boilup_ratio.fix(1.3)

pyo.assert_optimal_termination(pyo.SolverFactory("acp").solve(m, options={"seed": 1}))

for name, port in (("Distillate", column.condenser.distillate), ("Bottoms", column.reboiler.bottoms)):
    flow, benzene = pyo.value(port.flow_mol[0]), pyo.value(port.mole_frac_comp[0, "benzene"])
    print(f"{name}: {flow:.2f} mol/s, {benzene:.1%} benzene")
