"""Count packed and scalar floating-point instructions in the freshly compiled kernels."""

import re

import llvmlite.binding as llvm

import astro_sutr as sutr
from astro_sutr.kernels import binning, differences, gls, lanes, single, tridiagonal

scene = sutr.simulate.fiber_exposure(20, 256, seed=1)
sutr.ramp_process(scene.cube, scene.traces)
sutr.fit_ramp(scene.cube)

for kernel in (
    differences.first_look,
    single.fit_single,
    gls.fit_pixels,
    binning.bin_pixels,
    tridiagonal.normal_equations,
):
    code = "".join(kernel.inspect_asm().values())
    packed, scalar = (
        len(re.findall(rf"\tv?(?:add|sub|mul|div|fn?m\w+?){kind}[sd]\t", code)) for kind in "ps"
    )
    widest = next((bits for name, bits in (("zmm", 512), ("ymm", 256)) if name in code), 128)
    print(
        f"  {kernel.__name__:<20}{packed:>5} packed (up to {widest} bits),{scalar:>4} scalar, "
        f"{len(kernel.signatures)} compiled signature"
    )

# The same kernels in their narrow form, lowered for ARM. That shows that they compile, no more.
if lanes.LANES == 8:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    arm = llvm.Target.from_triple("aarch64-unknown-linux-gnu").create_target_machine(opt=2)
    for kernel in (single.fit_single, gls.fit_pixels):
        # numba's own reference counting is already lowered for this CPU, so it becomes a call.
        text = next(iter(kernel.inspect_llvm().values())).replace("@llvm.x86.atomic", "@atomic")
        module = llvm.parse_assembly(text)
        module.triple, module.data_layout = arm.triple, str(arm.target_data)
        packed = len(re.findall(r"\tf(?:add|sub|mul|div|ml[as])\tv", arm.emit_assembly(module)))
        print(f"  {kernel.__name__:<20}{packed:>5} packed for ARM")
