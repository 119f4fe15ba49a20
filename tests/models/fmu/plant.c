/* A test FMU, for FMI 2 or 3 (-DFMI=2), with both interfaces. plants.py describes its variables.
 *
 * A lag, x' = -k x + n u while `on`, and twice that input if `doubled`; y = x + gain u.
 * A ball that is dropped from 1 m and bounces (state events), and a count of 0.3 s ticks (time events).
 * In FMI 3, powers[i] = weights[i] t^i for i below `size`.
 * `fault` picks a misbehaviour; those that end a run need k > 1 and t > 1.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#if FMI == 2
#include "fmi2Functions.h"
#define F(name) fmi2##name
#define COUNT
#else
#include "fmi3Functions.h"
#define F(name) fmi3##name
#define COUNT , size_t count
#endif
#define STATUS F(Status)

enum { TIME, X, DX, K, X0, U, GAIN, Y, TAU, G, IGNORED, H, DH, V, DV, E, GUESS, N, FAULT, BOUNCES,
       TICKS, DOUBLED, ON, SIZE, WEIGHTS, POWERS, INDICATOR, VARIABLES };
enum { NONE = 1, CRASH, HANG, ERROR, FATAL, END, DISCARD, STATIC, PROCESS, ONCE, EULER, STRICT };

typedef struct {
    double r[VARIABLES], weights[8];
    int configuring, stepping, was_set;
#if FMI == 2
    const fmi2CallbackFunctions *callbacks;
#else
    fmi3LogMessageCallback log;
#endif
} Plant;

static double first_k;
static int instances;

__attribute__((constructor)) static void count_loads(void) {
    FILE *file = getenv("PLANT_LOADS") ? fopen(getenv("PLANT_LOADS"), "a") : NULL;
    if (file) fputs("loaded\n", file), fclose(file);
}

static void start_values(Plant *p) {
    double *r = p->r;
    memset(r, 0, sizeof p->r);
    r[K] = .5, r[X0] = 1, r[G] = 9.81, r[IGNORED] = 1, r[H] = 1, r[E] = .8;
    r[N] = 1, r[FAULT] = NONE, r[ON] = 1, r[SIZE] = 2, p->weights[0] = p->weights[1] = 1;
}

static Plant *make(void) {
    Plant *p = calloc(1, sizeof *p);
    start_values(p), instances++;
    return p;
}

static void initialise(Plant *p) {
    double *r = p->r;
    char text[32];
    if (r[FAULT] == STATIC) r[TAU] = 1 / (first_k = first_k ? first_k : r[K]);
    else if (r[FAULT] == PROCESS) {
        sprintf(text, "%.17g", r[K]), setenv("PLANT_K", text, 0);
        r[TAU] = 1 / atof(getenv("PLANT_K"));
    } else r[TAU] = 1 / r[K];
    if (r[FAULT] == ONCE && instances > 1) abort();
    r[X] = r[X0], r[IGNORED] = 1;
}

static double drive(double *r) { return r[ON] * r[N] * (1 + r[DOUBLED]) * r[U]; }

static void derive(double *r) {
    r[DX] = drive(r) - r[X] / r[TAU], r[Y] = r[X] + r[GAIN] * r[U];
    r[DH] = r[V], r[DV] = r[H] == 0 && r[V] == 0 ? 0 : -r[G];
}

static void bounce(double *r) {
    r[V] *= -r[E], r[H] = 1e-300, r[BOUNCES]++;
    if (r[V] < 1e-2) r[V] = r[H] = 0;
}

static int faulty(double *r, int fault) { return r[FAULT] == fault && r[K] > 1 && r[TIME] > 1; }

static STATUS misbehave(Plant *p) {
    if (faulty(p->r, CRASH)) *(volatile int *)0 = 1;
    while (faulty(p->r, HANG)) system("sleep 1");
    if (faulty(p->r, DISCARD)) return F(Discard);
    if (!faulty(p->r, ERROR) && !faulty(p->r, FATAL)) return F(OK);
#if FMI == 2
    p->callbacks->logger(NULL, "plant", fmi2Error, "logError", "the tank is %s", "empty");
#else
    p->log(NULL, fmi3Error, "logError", "the tank is empty");
#endif
    return faulty(p->r, FATAL) ? F(Fatal) : F(Error);
}

static STATUS step(Plant *p, double t, double h) {
    double *r = p->r, level = drive(r) * r[TAU];
    r[X] = level + (r[X] - level) * (r[FAULT] == EULER ? 1 - h / r[TAU] : exp(-h / r[TAU]));
    for (double left = h; left > 0 && (r[H] != 0 || r[V] != 0);) {
        double fall = (r[V] + sqrt(r[V] * r[V] + 2 * r[G] * r[H])) / r[G], dt = fmin(fall, left);
        r[H] += dt * (r[V] - r[G] * dt / 2), r[V] -= r[G] * dt, left -= dt;
        if (dt == fall) bounce(r);
    }
    r[TIME] = t + h, r[TICKS] = floor(r[TIME] / .3 + 1e-9), p->stepping = 1, p->was_set = 0;
    return misbehave(p);
}

static double update(double *r) { /* returns the time of the next tick */
    if (r[H] <= 0 && r[V] < 0) bounce(r);
    while (r[TIME] >= .3 * (r[TICKS] + 1)) r[TICKS]++;
    return .3 * (r[TICKS] + 1);
}

#define ACCESS(Type, type) \
    STATUS F(Get##Type)(void *c, const unsigned vr[], size_t n, type values[] COUNT) { \
        Plant *p = c; \
        if (p->r[FAULT] == STRICT && p->stepping && p->was_set) return F(Error); \
        derive(p->r); \
        for (size_t i = 0; i < n; i++) \
            if (vr[i] != WEIGHTS && vr[i] != POWERS) *values++ = p->r[vr[i]]; \
            else for (int j = 0; j < p->r[SIZE]; j++) \
                *values++ = p->weights[j] * (vr[i] == POWERS ? pow(p->r[TIME], j) : 1); \
        return F(OK); \
    } \
    STATUS F(Set##Type)(void *c, const unsigned vr[], size_t n, const type values[] COUNT) { \
        Plant *p = c; \
        for (size_t i = 0; i < n; i++) \
            if (vr[i] == SIZE && !p->configuring) return F(Error); \
            else if (vr[i] != WEIGHTS) p->r[vr[i]] = *values++; \
            else for (int j = 0; j < p->r[SIZE]; j++) p->weights[j] = *values++; \
        p->was_set = 1; \
        return F(OK); \
    }
#define R (((Plant *)c)->r)
#define NOTHING(name) STATUS F(name)(void *c) { return F(OK); }

NOTHING(Terminate) NOTHING(EnterEventMode) NOTHING(EnterContinuousTimeMode)
void F(FreeInstance)(void *c) { free(c); }
STATUS F(Reset)(void *c) { start_values(c); return F(OK); }
STATUS F(ExitInitializationMode)(void *c) { initialise(c); return F(OK); }
STATUS F(SetTime)(void *c, double t) { R[TIME] = t; return F(OK); }
STATUS F(SetContinuousStates)(void *c, const double x[], size_t n) {
    R[X] = x[0], R[H] = x[1], R[V] = x[2];
    return F(OK);
}
STATUS F(GetContinuousStates)(void *c, double x[], size_t n) {
    x[0] = R[X], x[1] = R[H], x[2] = R[V];
    return F(OK);
}
STATUS F(GetNominalsOfContinuousStates)(void *c, double x[], size_t n) {
    x[0] = x[1] = x[2] = 1;
    return F(OK);
}
STATUS F(GetEventIndicators)(void *c, double z[], size_t n) {
    z[0] = R[H] == 0 && R[V] == 0 ? 1 : R[H];
    return F(OK);
}
STATUS F(CompletedIntegratorStep)(void *c, F(Boolean) keep, F(Boolean) *event, F(Boolean) *end) {
    *event = 0, *end = faulty(R, END);
    return F(OK);
}
static STATUS derivatives(void *c, double dx[]) {
    derive(R), dx[0] = R[DX], dx[1] = R[DH], dx[2] = R[DV];
    return misbehave(c);
}

#if FMI == 2
ACCESS(Real, double) ACCESS(Integer, int) ACCESS(Boolean, int) NOTHING(EnterInitializationMode)
void *fmi2Instantiate(fmi2String name, fmi2Type type, fmi2String guid, fmi2String resources,
                      const fmi2CallbackFunctions *callbacks, int visible, int logging) {
    Plant *p = make();
    callbacks->freeMemory(callbacks->allocateMemory(1, 8));
    p->callbacks = callbacks;
    return p;
}
STATUS fmi2SetupExperiment(void *c, int a, double tolerance, double start, int b, double stop) {
    R[TIME] = start;
    return fmi2OK;
}
STATUS fmi2GetDerivatives(void *c, double dx[], size_t n) { return derivatives(c, dx); }
STATUS fmi2NewDiscreteStates(void *c, fmi2EventInfo *info) {
    *info = (fmi2EventInfo){0, 0, 0, 1, 1, update(R)};
    return fmi2OK;
}
STATUS fmi2DoStep(void *c, double t, double h, int keep) {
    STATUS status = step(c, t, h);
    return faulty(R, END) ? fmi2Discard : status;
}
STATUS fmi2GetBooleanStatus(void *c, const fmi2StatusKind kind, int *value) {
    *value = faulty(R, END);
    return fmi2OK;
}
STATUS fmi2GetRealStatus(void *c, const fmi2StatusKind kind, double *value) {
    *value = R[TIME];
    return fmi2OK;
}
#else
ACCESS(Float64, double) ACCESS(Int32, int32_t) ACCESS(Int64, int64_t) ACCESS(UInt64, uint64_t)
ACCESS(Boolean, bool)
void *fmi3InstantiateModelExchange(fmi3String name, fmi3String token, fmi3String resources,
                                   bool visible, bool logging, void *env, fmi3LogMessageCallback log) {
    Plant *p = make();
    p->log = log;
    return p;
}
void *fmi3InstantiateCoSimulation(fmi3String name, fmi3String token, fmi3String resources,
                                  bool visible, bool logging, bool events, bool early,
                                  const unsigned required[], size_t n, void *env,
                                  fmi3LogMessageCallback log, fmi3IntermediateUpdateCallback between) {
    return fmi3InstantiateModelExchange(name, token, resources, visible, logging, env, log);
}
STATUS fmi3EnterInitializationMode(void *c, bool a, double tolerance, double start, bool b, double stop) {
    R[TIME] = start;
    return fmi3OK;
}
STATUS fmi3EnterConfigurationMode(void *c) { ((Plant *)c)->configuring = 1; return fmi3OK; }
STATUS fmi3ExitConfigurationMode(void *c) { ((Plant *)c)->configuring = 0; return fmi3OK; }
STATUS fmi3GetNumberOfContinuousStates(void *c, size_t *n) { *n = 3; return fmi3OK; }
STATUS fmi3GetNumberOfEventIndicators(void *c, size_t *n) { *n = 1; return fmi3OK; }
STATUS fmi3GetContinuousStateDerivatives(void *c, double dx[], size_t n) { return derivatives(c, dx); }
STATUS fmi3UpdateDiscreteStates(void *c, bool *again, bool *end, bool *nominals, bool *states,
                                bool *has_next, double *next) {
    *again = *end = *nominals = 0, *states = *has_next = 1, *next = update(R);
    return fmi3OK;
}
STATUS fmi3DoStep(void *c, double t, double h, bool keep, bool *event, bool *end, bool *early,
                  double *reached) {
    STATUS status = step(c, t, h);
    *event = *early = 0, *end = faulty(R, END), *reached = R[TIME];
    return status;
}
#endif
