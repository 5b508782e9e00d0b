"""Square IDAES units and flowsheets: specified, but neither initialised nor scaled.

They need ``idaes-pse`` and ``idaes-examples``. All their property packages are pure Python.
"""

import contextlib
import io
import itertools
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models import unit_models as units
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
from idaes.models.properties.activity_coeff_models.methane_combustion_ideal import MethaneParameterBlock
from idaes.models.properties.examples.saponification_reactions import SaponificationReactionParameterBlock
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.properties.modular_properties import GenericParameterBlock, GenericReactionParameterBlock
from idaes.models.properties.modular_properties.examples import BT_ideal
from idaes.models_extra.column_models import TrayColumn
from idaes.models_extra.column_models.condenser import CondenserType, TemperatureSpec
from idaes_examples.mod.hda import hda_ideal_VLE, hda_ideal_VLE_modular, hda_reaction, hda_reaction_modular
from idaes_examples.mod.methanol import methanol_ideal_vapor
from idaes_examples.notebooks.docs.flowsheets import methanol_flowsheet, methanol_flowsheet_w_recycle
from pyomo.network import Arc

ATMOSPHERE = 101_325  # Pa


def _flowsheet() -> tuple[Any, Any]:
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    return m, m.fs


def _connect(fs: Any, *streams: tuple[Any, Any]) -> None:
    for number, (source, destination) in enumerate(streams):
        fs.add_component(f"stream_{number}", Arc(source=source, destination=destination))
    pyo.TransformationFactory("network.expand_arcs").apply_to(fs.model())


def _aromatics(package: str) -> Any:
    if package == "modular":
        return GenericParameterBlock(**BT_ideal.configuration)
    return BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model=package)


def _feed(port: Any, flow: float, temperature: float, fractions: Mapping[str, float] | None = None) -> None:
    port.flow_mol.fix(flow)
    port.temperature.fix(temperature)
    port.pressure.fix(ATMOSPHERE)
    for component, fraction in (fractions or {"benzene": 0.5, "toluene": 0.5}).items():
        port.mole_frac_comp[0, component].fix(fraction)


def flash(package: str) -> Any:
    m, fs = _flowsheet()
    fs.properties = _aromatics(package)
    if package == "NRTL":
        for i, j in itertools.product(fs.properties.component_list, repeat=2):
            fs.properties.alpha[i, j].fix(0.3 * (i != j))
            fs.properties.tau[i, j].fix(0 if i == j else 0.169 if i == "benzene" else -0.1559)
    fs.unit = units.Flash(property_package=fs.properties)
    _feed(fs.unit.inlet, 1, 368)
    fs.unit.heat_duty.fix(0)
    fs.unit.deltaP.fix(0)
    return m


def evaporator(package: str) -> Any:
    m, fs = _flowsheet()
    fs.properties = _aromatics(package)
    fs.unit = units.Heater(property_package=fs.properties, has_phase_equilibrium=True)
    _feed(fs.unit.inlet, 5, 320)
    fs.unit.heat_duty.fix(1.2e5)
    return m


def exchanger(package: str, hot: float, cold: float) -> Any:
    m, fs = _flowsheet()
    fs.properties = _aromatics(package)
    side = {"property_package": fs.properties}
    fs.unit = units.HeatExchanger(hot_side=side, cold_side=side)
    _feed(fs.unit.hot_side_inlet, 5, hot)
    _feed(fs.unit.cold_side_inlet, 1, cold)
    fs.unit.area.fix(1)
    fs.unit.overall_heat_transfer_coefficient.fix(100)
    return m


def long_exchanger() -> Any:
    m, fs = _flowsheet()
    fs.properties = _aromatics("Ideal")
    side = {"property_package": fs.properties}
    fs.unit = units.HeatExchanger1D(hot_side=side, cold_side=side, finite_elements=10)
    _feed(fs.unit.hot_side_inlet, 5, 365)
    _feed(fs.unit.cold_side_inlet, 1, 300)
    fs.unit.length.fix(4.85)
    fs.unit.area.fix(0.5)
    fs.unit.heat_transfer_coefficient.fix(500)
    return m


def mixer() -> Any:
    m, fs = _flowsheet()
    fs.properties = _aromatics("modular")
    fs.unit = units.Mixer(property_package=fs.properties, has_phase_equilibrium=True)
    _feed(fs.unit.inlet_1, 5, 330, {"benzene": 0.8, "toluene": 0.2})
    _feed(fs.unit.inlet_2, 3, 420, {"benzene": 0.1, "toluene": 0.9})
    return m


def compressor() -> Any:
    m, fs = _flowsheet()
    fs.properties = GenericParameterBlock(**methanol_ideal_vapor.config_dict)
    fs.unit = units.Compressor(property_package=fs.properties)
    fs.unit.inlet.flow_mol.fix(950)
    fs.unit.inlet.enth_mol.fix(-36_850)
    fs.unit.inlet.pressure.fix(30e5)
    for component, fraction in {"H2": 0.66, "CO": 0.33, "CH4": 0.005, "CH3OH": 0.005}.items():
        fs.unit.inlet.mole_frac_comp[0, component].fix(fraction)
    fs.unit.ratioP.fix(1.7)
    fs.unit.efficiency_isentropic.fix(0.8)
    return m


def saponification(reactor: Any) -> Any:
    m, fs = _flowsheet()
    fs.properties = SaponificationParameterBlock()
    fs.reactions = SaponificationReactionParameterBlock(property_package=fs.properties)
    packages = {"property_package": fs.properties, "reaction_package": fs.reactions}
    fs.unit = reactor(**packages, has_equilibrium_reactions=False, has_heat_of_reaction=True)
    fs.unit.inlet.flow_vol.fix(1e-3)
    fs.unit.inlet.conc_mol_comp.fix(1e-8)
    for component, concentration in {"H2O": 55_388, "NaOH": 100, "EthylAcetate": 100}.items():
        fs.unit.inlet.conc_mol_comp[0, component].fix(concentration)
    fs.unit.inlet.temperature.fix(303.15)
    fs.unit.inlet.pressure.fix(ATMOSPHERE)
    fs.unit.volume.fix(1.5e-3)
    if reactor is units.PFR:
        fs.unit.length.fix(0.5)
    return m


def burner() -> Any:
    m, fs = _flowsheet()
    fs.properties = MethaneParameterBlock()
    fs.unit = units.GibbsReactor(property_package=fs.properties, has_heat_transfer=True)
    traces = dict.fromkeys(fs.properties.component_list, 1e-5)
    _feed(fs.unit.inlet, 230, 1500, traces | {"H2": 0.0435, "N2": 0.6522, "O2": 0.1739, "CH4": 0.1304})
    fs.unit.outlet.temperature.fix(2844.38)
    return m


def column(package: str, trays: int) -> Any:
    m, fs = _flowsheet()
    fs.properties = _aromatics(package)
    fs.unit = TrayColumn(
        property_package=fs.properties,
        number_of_trays=trays,
        feed_tray_location=trays // 2,
        condenser_type=CondenserType.totalCondenser,
        condenser_temperature_spec=TemperatureSpec.atBubblePoint,
    )
    _feed(fs.unit.feed, 40, 368)
    fs.unit.condenser.reflux_ratio.fix(1.4)
    fs.unit.condenser.condenser_pressure.fix(ATMOSPHERE)
    fs.unit.reboiler.boilup_ratio.fix(1.3)
    return m


def _feed_by_phase(port: Any, main_flows: Mapping[tuple[str, str], float]) -> None:
    port.temperature.fix(303.2)
    port.pressure.fix(350_000)
    has_flows = "flow_mol_phase_comp" in port.vars
    amounts = port.flow_mol_phase_comp if has_flows else port.mole_frac_phase_comp
    flows = {(phase, component): main_flows.get((phase, component), 1e-5) for _, phase, component in amounts}
    for (phase, component), flow in flows.items():
        total = sum(each for (other, _), each in flows.items() if other == phase)
        amounts[0, phase, component].fix(flow if has_flows else flow / total)
        if not has_flows:
            port.flow_mol_phase[0, phase].fix(total)


def hda(is_modular: bool) -> Any:
    """The hydrodealkylation of toluene, with its gas recycle, as IDAES's tutorial specifies it."""
    m, fs = _flowsheet()
    if is_modular:
        fs.properties = GenericParameterBlock(**hda_ideal_VLE_modular.thermo_config)
        reactions = partial(GenericReactionParameterBlock, **hda_reaction_modular.reaction_config)
    else:
        fs.properties, reactions = hda_ideal_VLE.HDAParameterBlock(), hda_reaction.HDAReactionParameterBlock
    fs.reactions = reactions(property_package=fs.properties)
    package = {"property_package": fs.properties}
    fs.mixer = units.Mixer(**package, inlet_list=["toluene", "hydrogen", "recycle"])
    fs.heater = units.Heater(**package, has_phase_equilibrium=True)
    fs.reactor = units.StoichiometricReactor(
        **package, reaction_package=fs.reactions, has_heat_of_reaction=True, has_heat_transfer=True
    )
    fs.condenser, fs.still = units.Flash(**package), units.Flash(**package)
    fs.splitter = units.Separator(**package, outlet_list=["purge", "recycle"])
    fs.compressor = units.PressureChanger(**package)
    _connect(
        fs,
        (fs.mixer.outlet, fs.heater.inlet),
        (fs.heater.outlet, fs.reactor.inlet),
        (fs.reactor.outlet, fs.condenser.inlet),
        (fs.condenser.vap_outlet, fs.splitter.inlet),
        (fs.splitter.recycle, fs.compressor.inlet),
        (fs.compressor.outlet, fs.mixer.recycle),
        (fs.condenser.liq_outlet, fs.still.inlet),
    )
    _feed_by_phase(fs.mixer.toluene, {("Liq", "toluene"): 0.3})
    _feed_by_phase(fs.mixer.hydrogen, {("Vap", "hydrogen"): 0.3, ("Vap", "methane"): 0.02})
    fs.heater.outlet.temperature.fix(600)
    states = fs.reactor.control_volume.properties_in, fs.reactor.control_volume.properties_out
    fed, left = (state[0].flow_mol_phase_comp["Vap", "toluene"] for state in states)
    fs.conversion = pyo.Constraint(expr=fed - left == 0.75 * fed)
    fs.reactor.heat_duty.fix(0)
    for drum, temperature, change in ((fs.condenser, 325, 0), (fs.still, 375, -200_000)):
        drum.vap_outlet.temperature.fix(temperature)
        drum.deltaP.fix(change)
    fs.splitter.split_fraction[0, "purge"].fix(0.2)
    fs.compressor.outlet.pressure.fix(350_000)
    return m


def methanol(purge: float | None) -> Any:
    """Methanol synthesis from ``idaes-examples``. Without a purge fraction, it has no recycle."""
    m, source = pyo.ConcreteModel(), methanol_flowsheet if purge is None else methanol_flowsheet_w_recycle
    with contextlib.redirect_stdout(io.StringIO()):
        source.build_model(m)
        source.set_inputs(m)
    if purge is not None:
        m.fs.S101.split_fraction[0, "purge"].fix(purge)
    return m


MODELS: dict[str, Callable[[], Any]] = {
    "flash, ideal": partial(flash, "Ideal"),
    "flash, NRTL": partial(flash, "NRTL"),
    "flash, modular": partial(flash, "modular"),
    "evaporator": partial(evaporator, "Ideal"),
    "evaporator, modular": partial(evaporator, "modular"),
    "exchanger": partial(exchanger, "Ideal", 365, 300),
    "exchanger, modular": partial(exchanger, "modular", 440, 368),
    "exchanger, 1D": long_exchanger,
    "mixer": mixer,
    "compressor": compressor,
    "CSTR": partial(saponification, units.CSTR),
    "PFR": partial(saponification, units.PFR),
    "Gibbs reactor": burner,
    "column, 10 trays": partial(column, "Ideal", 10),
    "column, 30 trays": partial(column, "Ideal", 30),
    "column, modular": partial(column, "modular", 10),
    "methanol": partial(methanol, None),
    "methanol with recycle": partial(methanol, 0.1),
    "HDA with recycle": partial(hda, is_modular=False),
    "HDA with recycle, modular": partial(hda, is_modular=True),
}
