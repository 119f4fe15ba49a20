Single-diode solar cell at 33 C
Iph 0 junction {{iph}}
D1 junction 0 cell
Rsh junction 0 {{rsh}}
Rs junction out {{rs}}
Vload out 0 0
.model cell D(IS={{i0}} N={{n}})
* The default tolerances leave errors as large as the differences between good fits.
.options temp=33 tnom=33 reltol=1e-9 abstol=1e-14 vntol=1e-10
.control
set numdgt=15
dc Vload -0.21 0.6 0.0002
wrdata iv.txt i(Vload)
quit
.endc
.end
