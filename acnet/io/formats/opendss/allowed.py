"""What a script may say. Whatever is not listed here never reaches the engine."""


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These are passed on with their arguments, none of which is a property or a file.
PLAIN_COMMANDS = _words(
    "enable disable open close calcvoltagebases setkvbase buildy init makebuslist reprocessbuses "
    "allocateloads setloadandgenkv"
)
COORDINATE_FILES = _words("buscoords latlongcoords")
# These report, draw, record or step in time, and leave the circuit as it is.
SKIPPED_COMMANDS = _words(
    "show export plot save dump help about quit panel ? get fileedit formedit summary visualize voltages "
    "currents powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses totals totalpowers "
    "classes userclasses zsc zsc10 zsc012 zscrefresh ysc puvoltages varvalues varnames variable top vdiff "
    "nodediff nodelist di_plot comparecases yearlycurves closedi addbusmarker clearbusmarkers uuids relcalc "
    "exportoverloads exportvviolations allpceatbus allpdeatbus giscoords comhelp reset sample next cleanup "
    "finishtimestep updatestorage wait interpolate rotate calcincmatrix calcincmatrix_o calclaplacian "
    "_showcontrolqueue"
)

OPTIONS = _words(
    "year frequency basefrequency defaultbasefrequency tolerance maxiterations miniterations maxcontroliter "
    "algorithm controlmode loadmult genmult %growth normvminpu normvmaxpu emergvminpu emergvmaxpu "
    "voltagebases defaultdaily defaultyearly allocationfactors cfactors numallociterations pricesignal "
    "earthmodel longlinecorrection %normal loadmodel cktmodel"
)
ONLY_VALUE = {"loadmodel": "p", "cktmodel": "m"}  # powerflow and multiphase, by their first letters
# Each of these makes the engine solve something other than one power flow.
TIME_OPTIONS = _words("mode hour sec time stepsize h number random loadshapeclass harmonics")
# These steer reports, drawings, logs, processors, and studies that are not run.
SKIPPED_OPTIONS = _words(
    "editor %mean %stddev ldcurve genkw genpf capkvar addtype zonelock ueweight lossweight ueregs lossregs "
    "trapezoidal autobuslist tracecontrol pricecurve terminal bus keeplist reduceoption demandinterval "
    "diverbose casename markercode nodewidth log recorder overloadreport voltexceptionreport showexport "
    "markswitches switchmarkercode daisysize marktransformers transmarkercode transmarkersize querylog "
    "markcapacitors markregulators markpvsystems markstorage capmarkercode regmarkercode pvmarkercode "
    "storemarkercode capmarkersize regmarkersize pvmarkersize storemarkersize neglectloady markfuses "
    "fusemarkercode fusemarkersize markreclosers reclosermarkercode reclosermarkersize registryupdate "
    "markrelays relaymarkercode relaymarkersize totaltime sampleenergymeters dssvisualizationtool keepload "
    "zmag seasonrating seasonsignal eventlogdefault showreports cpu parallel concatenatereports "
    "allowduplicates"
)

DATA_CLASSES = _words(
    "linecode loadshape tshape priceshape xycurve growthshape tcc_curve spectrum wiredata cndata tsdata "
    "linespacing linegeometry xfmrcode"
)
PASSIVE_CLASSES = ("line", "transformer", "autotrans", "reactor", "capacitor")
POWER_CLASSES = ("load", "generator", "pvsystem", "storage")
DEVICE_CLASSES = ("vsource", *POWER_CLASSES)
DISPATCH_CONTROLS = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher")
CONTROL_CLASSES = ("regcontrol", "capcontrol", "swtcontrol", "fuse", "recloser", "relay", *DISPATCH_CONTROLS)
METER_CLASSES = ("monitor", "energymeter", "sensor")
ONLY_DISABLED = ("fault", "isource")  # files keep these for other studies
CLASSES = DATA_CLASSES.union(PASSIVE_CLASSES, DEVICE_CLASSES, CONTROL_CLASSES, METER_CLASSES, ONLY_DISABLED)

FILE_PROPERTIES = _words("csvfile sngfile dblfile pqcsvfile")
LIBRARY_PROPERTIES = _words("usermodel userdata shaftmodel shaftdata dynadll dynadata")
SKIPPED_PROPERTIES = _words("debugtrace memorymapping")
# The engine sets memory aside for as many as these say.
COUNTS = dict.fromkeys(("phases", "nphases", "nconds", "windings", "numsteps", "seasons", "shots"), 100)
COUNTS |= {"numtaps": 1000, "numharm": 10_000, "npts": 40_000_000}
PROPERTIES = FILE_PROPERTIES | _words(
    """
    %charge %cutin %cutout %discharge %effcharge %effdischarge %error %fuel %idlingkvar %idlingkw %imag
    %kwband %kwbandlow %kwrated %loadloss %mag %mean %noloadloss %pminkvarmax %pminnovars %pmpp %r %ratecharge
    %ratekw %reserve %rs %seriesrl %stddev %stored %x 3phaselosses 46%pickup 46baseamps 46isqt 47%pickup
    action activepchangetolerance allocationfactor amplimit amplimitgain amps angle argrahiv argralowv
    avgwindowlen b0 b1 balanced band bank basefreq basekv basemva breakertime bus bus1 bus2 buses c0 c1
    c_array caidi capacitor capradius cfactor chargetrigger class clear cmatrix cncable cncables cogen
    combimode cond conn conns controlmode controlmodel controlsignal core ctphase ctprim ctratio cuf currents
    custinterrupts cvrcurve cvrvars cvrwatts d daily dbvmax dbvmin deadtime delay delayoff deltadirection
    deltap_factor deltaq_factor derlist diacable diains diam diashield diastrand dischargetrigger dispfactor
    dispmode dispvalue distreverse doc_delayinner doc_p1blocking doc_phasecurveinner doc_phasetripinner
    doc_tdphaseinner doc_tiltanglehigh doc_tiltanglelow doc_tripsettinghigh doc_tripsettinglow
    doc_tripsettingmag duty dutystart dynreacavgwindowlen earthmodel effcurve element elementlist emergamps
    emerghkva enabled epsr eventlog faultrate flrise forceon frequency fuelkwh fusecurve genlist geometry
    gmatrix gmrac gmrstrand gmrunits groundcurve grounddelayed groundfast groundinst groundtrip growth h harm
    harmonic hour hsrise hysteresis_offset inhibittime inslayer int_duration int_rate interpolation interval
    inversetime irradiance isc1 isc3 k kp kron kv kva kvaemerg kvanormal kvar kvarlimit kvarmax kvarmaxabs
    kvars kvas kvbase kvdc kvs kw kwactual kwband kwbandlow kwh kwhactual kwhdays kwhrated kwhstored kwhtotal
    kwlimit kwneed kwrated kws kwtarget kwtargetlow kwthreshold kwtotal lcurve ldc_z leadlag length like
    limitcurrent linecode linelosses linetype lmh localonly lock losses lpftau m mask maxkvar maxtap
    maxtapchange mean mground minamps minkvar mintap minterval mode modecharge modedischarge model monbus
    monbusesvbase monitoredobj monitoredterm monphase monvoltagecalc mphase mult mva mvasc1 mvasc3 n nconds
    neutral normal normamps normhkva nphases npts numcust numfast numharm numsteps numtaps offsetting
    onsetting ontime option overtrip overvoltcurve p-tcurve parallel pbase pctminkvar pctperm peakcurrent pf
    pfpriority phasecurve phasedelayed phasefast phaseinst phases phasetrip phasevoltagereport pitol pmax pmpp
    pmult points ppm_antifloat ppolar preferq price ptphase ptratio pu puxharm puz0 puz1 puz2 puzideal
    pvfactor pvsystemlist qbase qbias qmax qmaxlag qmaxlead qmult r r0 r1 rac radius radunits ratedcurrent
    rateofchangemode ratings rcurve rdc rdcohms recloseintervals reduce refreactivepower refuel relweight
    remoteptratio repair reset resetlevel residual rev_z revband revdelay reversible revneutral revr
    revthreshold revvreg revx rg rho risefalllimit rmatrix rneut rp rstrand runits safemode safevoltage saidi
    saifi saifikw scantype seasons seasontargets seasontargetslow seqlosses sequence shots sinterval slope
    spacing spectrum state states status stddev sub subname switch switchedobj switchedterm t_array tap
    tapdelay tapelap tapelayer tapnum taps tapwinding tdaily tdgrdelayed tdgrfast tdground tdn tdphase
    tdphdelayed tdphfast tduty temp temperature temporary terminal tflat thermal timechargetrig
    timechargetrigger timedischargetrigger transformer tresponse tscable tscables tup tyearly type undertrip
    undervoltcurve units useactual usefuel varchangetolerance varfollowinverter variable vbaselosses vbus
    vipolar vlimit vlowpu vmax vmaxpu vmin vminemerg vminnorm vminpu voltage_curvex_ref voltagechangetolerance
    voltoverride voltwatt_curve voltwattch_curve voltwattyaxis vpu vreg vregmax vregmin vregtau vsetpoint
    vv_refreactivepower vvc_curve1 wattpf_curve wattpriority wattvar_curve wdg wdgcurrents weight weights
    winding windings wire wires x x0 x0r0 x1 x12 x13 x1r1 x23 xarray xd xdp xdpp xfkva xfmrcode xfmrlosses xg
    xhl xht xhx xl xlt xmatrix xneut xrconst xrdp xrharm xscale xscarray xshift xxt y yarray year yearly
    yscale yshift z z0 z0ang z0mag z1 z1ang z1mag z2 zipv zonelist
    """
)
