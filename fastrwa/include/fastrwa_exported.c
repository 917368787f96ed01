/* The evaluator behind fastrwa_exported.h. It needs C99 and libm.
 *
 * A model is a tree of tiles over frequency, direction and structural parameters. A tile holds a Chebyshev series for
 * a small matrix N over a scalar D, between reference ports. A point is answered in four steps: find its tile, sum the
 * series, end the ports in the true claddings, and send the incident waves in. docs/method.md derives them, and
 * fastrwa/kernels/surrogate takes the same steps in Python. fastrwa/resonant/model/exporting.py writes the file.
 *
 * GCC and Clang work on several points at once, and on x86-64 they use AVX2 where the processor has it. Any other
 * compiler, or -DFASTRWA_PLAIN_C, takes one point at a time.
 */
#if defined(__GNUC__) && !defined(__clang__) && !defined(FASTRWA_PLAIN_C)
#ifndef __SANITIZE_ADDRESS__
#pragma GCC optimize("O2", "fp-contract=fast") /* -std=c99 would forbid fused multiply-adds */
#endif
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized" /* under a sanitizer it mistakes vectors that are set by lanes */
#endif

#include "fastrwa_exported.h"

#include <limits.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* ---- The model ---- */

#define MAGIC "\211FRWA\r\n\032"
enum { VERSION = 1, HEAD_BYTES = 32, CHECKED_FROM = 24, WORD = 8 };
enum { MOST_COORDINATES = 63, MOST_DEGREE = 255 };
enum { ENTRIES_AT_ONCE = 4 }; /* are summed in registers; every range of entries is a multiple of it */
/* What surrounds the layers: eps and mu of the cover and of the substrate, each as two reals, and then b1 and b2. */
enum { LATTICE = 8, SURROUNDING = 12 };
/* The rows of a root. The first two are also those of a tile's box. SLACK allows for rounding. */
enum { CENTRE, HALF, SLACK, AXIS };
enum { SMOOTH_TERMS = 8 };

/* These are the file's records. Each is all integers or all doubles, and so has no padding. */
typedef struct {
    int64_t axis, angles_in, parameters, residuals, name_words, harmonics, pieces, curve_terms, curve_columns,
        change_terms, roots, nodes, patches, tiles, terms, coefficients, layouts, ports, channels;
} Counts;
typedef struct { int64_t coordinate, below, above; } Node; /* what lies there is a node, or -1 - tile */
typedef struct { double cos, sin, reference, k0_centre, k0_scale; } Frame;
typedef struct { double weights[2], smooth[SMOOTH_TERMS]; } Residual; /* a table, less its smooth fit */
typedef struct { int64_t patch, layout, terms; } TileRecord;
typedef struct { int64_t side, is_lossy, is_closed, radiates, m, n, takes[4]; } Port;
typedef struct { double shares[4][2]; } Shares; /* a port's outgoing wave is the entries that it takes, times these */
/* The entry `at` is D. A column of `rows` entries follows for each closed channel; the first `hidden` do not radiate.
 */
typedef struct { int64_t rows, closed, hidden, at; } Sector;
/* For light from one side: the entries in use, its port or -1, and the columns of the incident waves. */
typedef struct { int64_t first, last, specular, sources[2], further_at[2], further[2]; } Side;
typedef struct { int64_t ports, width; Sector sectors[2]; Side sides[2]; } Layout;

typedef struct { int64_t first_term, first_coefficient; } TileStart;

struct fastrwa_exported {
    Counts n;
    int located, coordinates; /* k0, two for the direction and the parameters; and these with the residuals */
    int is_constant;          /* whether the surroundings are the same at every point */
    int64_t most_degree, most_terms, most_width, most_coefficients; /* of any tile */
    const double *k0_factor, *ranges, *edges, *curves, *parameter_box, *changes, *roots, *cuts, *boxes, *coefficients;
    const int64_t *harmonics, *change_degrees, *table_columns, *degrees, *channels;
    const char *names[MOST_COORDINATES];
    const Node *nodes;
    const Frame *frames;
    const Residual *residuals;
    const TileRecord *tiles;
    const Layout *layouts;
    const Port *ports;
    const Shares *shares;
    TileStart *starts;
    unsigned char *highest; /* [tile][coordinate]: the degree */
    unsigned char *memory;  /* all the records */
};
typedef fastrwa_exported Model;

/* ---- Reading a file, of which nothing is trusted ---- */

typedef struct {
    const unsigned char *from;
    unsigned char *to;
    int64_t words; /* that are left, or -1 once something was wrong */
} Reader;

static uint64_t little_endian(const unsigned char *bytes)
{
    uint64_t word = 0;
    for (int i = WORD - 1; i >= 0; i--) word = word << 8 | bytes[i];
    return word;
}

/* That of zlib and PNG. */
static uint32_t crc32_of(const unsigned char *bytes, size_t size)
{
    uint32_t table[256], crc = 0xFFFFFFFFu;
    for (uint32_t i = 0; i < 256; i++) {
        table[i] = i;
        for (int bit = 0; bit < 8; bit++) table[i] = (table[i] >> 1) ^ (table[i] & 1 ? 0xEDB88320u : 0);
    }
    for (size_t i = 0; i < size; i++) crc = table[(crc ^ bytes[i]) & 0xFF] ^ (crc >> 8);
    return ~crc;
}

static int within(int64_t value, int64_t low, int64_t high) { return low <= value && value <= high; }

/* By its bits, which -ffast-math cannot argue with. */
static int is_finite(double value)
{
    uint64_t bits;
    memcpy(&bits, &value, WORD);
    return (bits >> 52 & 0x7FF) != 0x7FF;
}

/* The next rows x columns records of `bytes` each. Doubles must be finite, and integers must fit 32 bits, so that no
 * product of two overflows. */
enum { INTEGERS, DOUBLES, TEXT };
static const void *take(Reader *reader, int kind, int64_t rows, int64_t columns, size_t bytes)
{
    const int64_t each = (int64_t)(bytes / WORD);
    unsigned char *const start = reader->to;
    if (reader->words < 0 || (each && rows * columns > reader->words / each)) reader->words = -1;
    for (int64_t i = 0; reader->words > 0 && i < rows * columns * each; i++) {
        const uint64_t word = little_endian(reader->from);
        int64_t integer;
        double value;
        memcpy(&integer, &word, WORD);
        memcpy(&value, &word, WORD);
        memcpy(reader->to,
               kind == TEXT      ? (const void *)reader->from
               : kind == DOUBLES ? (void *)&value
                                 : &integer,
               WORD);
        reader->from += WORD, reader->to += WORD, reader->words--;
        if (kind == DOUBLES ? !is_finite(value) : kind == INTEGERS && !within(integer, -INT32_MAX, INT32_MAX))
            reader->words = -1;
    }
    return start;
}

static int all_within(const int64_t *values, int64_t count, int64_t low, int64_t high)
{
    for (int64_t i = 0; i < count; i++)
        if (!within(values[i], low, high)) return 0;
    return 1;
}

static int read_counts(Model *model, Reader *reader)
{
    const int64_t *words = take(reader, INTEGERS, 1, 1, sizeof(Counts));
    const Counts *n = &model->n;
    if (reader->words < 0) return 0;
    memcpy(&model->n, words, sizeof(Counts));
    /* After the first two, each counts something that takes at least a word. */
    return all_within(words + 2, sizeof(Counts) / WORD - 2, 0, reader->words) &&
           within(n->axis, 0, FASTRWA_FREQUENCY) && within(n->angles_in, -1, 1) &&
           3 + n->parameters + n->residuals <= MOST_COORDINATES && n->pieces > 0 && n->curve_terms > 0 &&
           n->curve_columns >= SURROUNDING && n->roots <= n->nodes;
}

static int read_arrays(Model *m, Reader *r)
{
    const Counts *n = &m->n;
    m->located = 3 + (int)n->parameters, m->coordinates = m->located + (int)n->residuals;
    m->is_constant = n->pieces == 1 && n->curve_terms == 1 && n->change_terms == 0;
    const char *name = take(r, TEXT, n->name_words, 1, WORD), *names_end = (const char *)r->to;
    m->k0_factor = take(r, DOUBLES, 1, 1, WORD);
    m->ranges = take(r, DOUBLES, 1 + n->parameters, 2, WORD);
    m->harmonics = take(r, INTEGERS, n->harmonics, 2, WORD);
    m->edges = take(r, DOUBLES, n->pieces + 1, 1, WORD);
    m->curves = take(r, DOUBLES, n->pieces, n->curve_terms, (size_t)n->curve_columns * WORD);
    m->parameter_box = take(r, DOUBLES, 2, n->parameters, WORD);
    m->change_degrees = take(r, INTEGERS, n->change_terms, n->parameters, WORD);
    m->changes = take(r, DOUBLES, n->change_terms, SURROUNDING, WORD);
    m->roots = take(r, DOUBLES, n->roots, m->located, 4 * WORD);
    m->nodes = take(r, INTEGERS, n->nodes, 1, sizeof(Node));
    m->cuts = take(r, DOUBLES, n->nodes, 1, WORD);
    m->frames = take(r, DOUBLES, n->patches, 1, sizeof(Frame));
    m->table_columns = take(r, INTEGERS, n->patches, n->residuals, WORD);
    m->residuals = take(r, DOUBLES, n->patches, n->residuals, sizeof(Residual));
    m->layouts = take(r, INTEGERS, n->layouts, 1, sizeof(Layout));
    m->ports = take(r, INTEGERS, n->layouts, n->ports, sizeof(Port));
    m->shares = take(r, DOUBLES, n->layouts, n->ports, sizeof(Shares));
    m->channels = take(r, INTEGERS, n->layouts, n->channels, 2 * WORD);
    m->tiles = take(r, INTEGERS, n->tiles, 1, sizeof(TileRecord));
    m->boxes = take(r, DOUBLES, n->tiles, m->coordinates, 2 * WORD);
    m->degrees = take(r, INTEGERS, n->terms, m->coordinates, WORD);
    m->coefficients = take(r, DOUBLES, n->coefficients, 2, WORD);
    for (int i = 0; r->words == 0 && i < n->parameters; i++) {
        const char *end = memchr(name, 0, (size_t)(names_end - name));
        if (!end) return 0;
        m->names[i] = name, name = end + 1;
    }
    return r->words == 0 && all_within(m->change_degrees, n->change_terms * n->parameters, 0, MOST_DEGREE) &&
           all_within(m->table_columns, n->patches * n->residuals, 0, n->curve_columns - 2) &&
           all_within(m->degrees, n->terms * m->coordinates, 0, MOST_DEGREE);
}

/* A branch leads to a later node, so that every walk ends; or to a tile, of which one past the last stands for none. */
static int tree_is_sound(const Model *model)
{
    for (int64_t i = 0; i < model->n.nodes; i++) {
        const Node node = model->nodes[i];
        if (!within(node.coordinate, 0, model->located - 1)) return 0;
        for (int above = 0; above < 2; above++) {
            const int64_t next = above ? node.above : node.below;
            if (!within(next, i + 1, model->n.nodes - 1) && !within(-1 - next, 0, model->n.tiles)) return 0;
        }
    }
    return 1;
}

static int holds_entries(const Side *side, int64_t first, int64_t count)
{
    return side->first <= first && first + count <= side->last;
}

static int sectors_of(const Layout *layout) { return layout->sectors[1].rows > 0 ? 2 : 1; }

static int layout_is_sound(const Model *model, int64_t which, int from)
{
    const Layout *layout = model->layouts + which;
    const Side *side = layout->sides + from;
    const Port *ports = model->ports + which * model->n.ports;
    if (!within(layout->ports, 0, model->n.ports) || !within(side->specular, -1, layout->ports - 1) ||
        !within(side->first, 0, side->last) || side->last > layout->width ||
        (side->last - side->first) % ENTRIES_AT_ONCE)
        return 0;
    for (int s = 0; s < sectors_of(layout); s++) {
        const Sector sector = layout->sectors[s];
        const int64_t *channels = model->channels + (2 * which + s) * model->n.channels, further = side->further[s];
        if (!within(sector.hidden, 0, sector.closed) || sector.closed > sector.rows ||
            sector.closed > model->n.channels || !holds_entries(side, sector.at, 1 + sector.closed * sector.rows) ||
            !within(further, 0, 2) || (further && !holds_entries(side, side->further_at[s], further * sector.rows)))
            return 0;
        for (int64_t c = 0; c < sector.closed; c++)
            if (!within(channels[c], 0, 2 * layout->ports - 1) || !ports[channels[c] / 2].is_closed) return 0;
    }
    for (int64_t p = 0; p < layout->ports; p++) {
        if (!within(ports[p].side, 0, 1) || (p == side->specular && !ports[p].radiates)) return 0;
        for (int i = 0; i < 4 && side->specular >= 0 && ports[p].radiates; i++)
            if (!holds_entries(side, side->sources[i & 1] + ports[p].takes[i], 1)) return 0;
    }
    return 1;
}

static int64_t larger(int64_t a, int64_t b) { return a > b ? a : b; }
static int64_t smaller(int64_t a, int64_t b) { return a < b ? a : b; }

/* The tiles' terms follow each other, and must use up the arrays exactly. */
static int index_tiles(Model *m)
{
    TileStart next = {0, 0};
    for (int64_t t = 0; t < m->n.tiles; t++) {
        const TileRecord tile = m->tiles[t];
        if (!within(tile.patch, 0, m->n.patches - 1) || !within(tile.layout, 0, m->n.layouts - 1) ||
            !within(tile.terms, 1, m->n.terms - next.first_term))
            return 0;
        const int64_t width = m->layouts[tile.layout].width;
        if (tile.terms * width > m->n.coefficients - next.first_coefficient) return 0;
        for (int64_t i = 0; i < tile.terms * m->coordinates; i++) {
            unsigned char *highest = m->highest + t * m->coordinates + i % m->coordinates;
            *highest = (unsigned char)larger(*highest, m->degrees[next.first_term * m->coordinates + i]);
            m->most_degree = larger(m->most_degree, *highest);
        }
        m->most_terms = larger(m->most_terms, tile.terms), m->most_width = larger(m->most_width, width);
        m->most_coefficients = larger(m->most_coefficients, tile.terms * width);
        m->starts[t] = next;
        next.first_term += tile.terms, next.first_coefficient += tile.terms * width;
    }
    return next.first_term == m->n.terms && next.first_coefficient == m->n.coefficients;
}

static int read_model(Model *model, const unsigned char *body, size_t size)
{
    if (!(model->memory = malloc(size + 1))) return FASTRWA_NO_MEMORY;
    Reader reader = {body, model->memory, (int64_t)(size / WORD)};
    if (!read_counts(model, &reader) || !read_arrays(model, &reader) || !tree_is_sound(model)) return FASTRWA_DAMAGED;
    for (int64_t layout = 0; layout < model->n.layouts; layout++)
        if (!layout_is_sound(model, layout, 0) || !layout_is_sound(model, layout, 1)) return FASTRWA_DAMAGED;
    model->starts = calloc((size_t)model->n.tiles + 1, sizeof(TileStart));
    model->highest = calloc((size_t)model->n.tiles + 1, (size_t)model->coordinates);
    if (!model->starts || !model->highest) return FASTRWA_NO_MEMORY;
    return index_tiles(model) ? FASTRWA_OK : FASTRWA_DAMAGED;
}

/* The head is four words: the magic, the version, the checksum of all that follows it, and the file's size. */
static int check_head(const unsigned char *head, uint64_t size)
{
    if (size < WORD || memcmp(head, MAGIC, WORD)) return FASTRWA_FOREIGN;
    if (size < HEAD_BYTES) return FASTRWA_DAMAGED;
    if (little_endian(head + WORD) != VERSION) return FASTRWA_OTHER_VERSION;
    return little_endian(head + CHECKED_FROM) == size && size % WORD == 0 ? FASTRWA_OK : FASTRWA_DAMAGED;
}

int fastrwa_exported_from_bytes(const void *given, size_t size, fastrwa_exported **model)
{
    const unsigned char *bytes = given;
    if (model) *model = NULL;
    if (!model || !bytes) return FASTRWA_BAD_ARGUMENT;
    int status = check_head(bytes, size);
    if (status) return status;
    if (little_endian(bytes + 2 * WORD) != crc32_of(bytes + CHECKED_FROM, size - CHECKED_FROM)) return FASTRWA_DAMAGED;
    Model *made = calloc(1, sizeof(Model));
    status = made ? read_model(made, bytes + HEAD_BYTES, size - HEAD_BYTES) : FASTRWA_NO_MEMORY;
    if (status)
        fastrwa_exported_close(made);
    else
        *model = made;
    return status;
}

/* The head is checked first, so that a large foreign file is never read. */
static int read_file(FILE *file, fastrwa_exported **model)
{
    unsigned char head[HEAD_BYTES] = {0};
    const size_t found = fread(head, 1, HEAD_BYTES, file);
    const long size = ferror(file) || fseek(file, 0, SEEK_END) ? -1 : ftell(file);
    if (size < 0 || fseek(file, 0, SEEK_SET)) return FASTRWA_UNREADABLE;
    int status = check_head(head, found < HEAD_BYTES ? found : (uint64_t)size);
    if (status) return status;
    void *bytes = malloc((size_t)size);
    if (!bytes) return FASTRWA_NO_MEMORY;
    const int is_whole = fread(bytes, 1, (size_t)size, file) == (size_t)size;
    status = is_whole ? fastrwa_exported_from_bytes(bytes, (size_t)size, model) : FASTRWA_UNREADABLE;
    free(bytes);
    return status;
}

int fastrwa_exported_open(const char *path, fastrwa_exported **model)
{
    if (model) *model = NULL;
    if (!model || !path) return FASTRWA_BAD_ARGUMENT;
    FILE *file = fopen(path, "rb");
    if (!file) return FASTRWA_UNREADABLE;
    const int status = read_file(file, model);
    fclose(file);
    return status;
}

void fastrwa_exported_close(fastrwa_exported *model)
{
    if (!model) return;
    free(model->memory);
    free(model->starts);
    free(model->highest);
    free(model);
}

const char *fastrwa_exported_message(int error)
{
    switch (error) {
    case FASTRWA_UNREADABLE: return "the file cannot be read; check its name and its permissions";
    case FASTRWA_FOREIGN: return "the file is not an exported model; write one with fastrwa.embed.export";
    case FASTRWA_OTHER_VERSION:
        return "the file has another version; use the fastrwa_exported.c of the release that wrote it";
    case FASTRWA_DAMAGED: return "the file is truncated or damaged; export the model again";
    case FASTRWA_NO_MEMORY: return "there is not enough memory";
    case FASTRWA_BAD_ARGUMENT: return "a pointer is null, the count is negative, or the side is neither 0 nor 1";
    case FASTRWA_NO_SUCH_ORDER:
        return "the order is not among the harmonics that the model's solver kept; choose another";
    default: return error >= 0 ? "no error" : "unknown error";
    }
}

int fastrwa_exported_axis(const fastrwa_exported *model, double range[2])
{
    if (model && range) memcpy(range, model->ranges, 2 * sizeof(double));
    return model ? (int)model->n.axis : FASTRWA_BAD_ARGUMENT;
}

int fastrwa_exported_parameters(const fastrwa_exported *model)
{
    return model ? (int)model->n.parameters : FASTRWA_BAD_ARGUMENT;
}

const char *fastrwa_exported_parameter(const fastrwa_exported *model, int index, double range[2])
{
    if (!model || !within(index, 0, model->n.parameters - 1)) return NULL;
    if (range) memcpy(range, model->ranges + 2 * (1 + index), 2 * sizeof(double));
    return model->names[index];
}

/* ---- Arithmetic on LANES points at once ---- */

#if defined(__GNUC__) && !defined(FASTRWA_PLAIN_C)
#pragma GCC diagnostic ignored "-Wpragmas"
#pragma GCC diagnostic ignored "-Wpsabi" /* every function that takes a vector is inlined */
#define INLINE static inline __attribute__((always_inline))
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__x86_64__)
#define LANES 4
#else
#define LANES 2
#endif
typedef double Real __attribute__((vector_size(8 * LANES), aligned(8)));
typedef int64_t Mask __attribute__((vector_size(8 * LANES), aligned(8)));
#define LANE(vector, lane) (vector)[lane]
#define IF_POSITIVE(test, yes, no) ((Real)(((Mask)(yes) & (Mask)((test) > 0.0)) | ((Mask)(no) & ~(Mask)((test) > 0.0))))
#else
#define INLINE static inline
#define LANES 1
typedef double Real;
#define LANE(vector, lane) (vector)
#define IF_POSITIVE(test, yes, no) ((test) > 0.0 ? (yes) : (no))
#endif

typedef struct { Real re, im; } Complex;

#define ALL(value) ((value) - (Real){0.0})
#define ABS(value) IF_POSITIVE(value, value, -(value))
#define POWER(z) ((z).re * (z).re + (z).im * (z).im)

INLINE void take_root(Real *value)
{
#if LANES > 1 && defined(__x86_64__) /* sqrt() may set errno, which keeps a compiler from using these */
    typedef double Pair __attribute__((vector_size(16)));
    Real roots = *value;
#pragma GCC unroll 4
    for (int lane = 0; lane < LANES; lane += 2) {
        const Pair pair = __builtin_ia32_sqrtpd((Pair){roots[lane], roots[lane + 1]});
        roots[lane] = pair[0], roots[lane + 1] = pair[1];
    }
    *value = roots;
#else
    for (int lane = 0; lane < LANES; lane++) LANE(*value, lane) = sqrt(LANE(*value, lane));
#endif
}

INLINE Complex plus(Complex a, Complex b) { return (Complex){a.re + b.re, a.im + b.im}; }
INLINE Complex minus(Complex a, Complex b) { return (Complex){a.re - b.re, a.im - b.im}; }
INLINE Complex times(Complex a, Complex b) { return (Complex){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
#define SCALED(z, factor) ((Complex){(z).re * (factor), (z).im * (factor)})

INLINE Complex reciprocal(Complex z)
{
    const Real scale = 1.0 / POWER(z);
    return (Complex){z.re * scale, -z.im * scale};
}

/* ---- Finding a point's tile ---- */

/* A point is k0, kx, ky, its coordinates and, unless they are constant, its surroundings. */
enum { K0, KX, KY, COORDINATES };
/* At grazing incidence, rounding can put a wave this far, relatively, past the light line. */
#define GRAZING 1e-13

INLINE double chebyshev(double x, int64_t degree)
{
    double before = x, now = 1.0;
    while (degree-- > 0) {
        const double next = 2.0 * x * now - before;
        before = now, now = next;
    }
    return now;
}

/* Some columns of the piecewise series in k0 that hold the surroundings and the tables of materials. */
INLINE void curves_at(const Model *model, double k0, int64_t first, int columns, double *out)
{
    const double *edges = model->edges;
    int64_t piece = 0;
    for (int64_t span = model->n.pieces; span > 1; span -= span / 2)
        piece += span / 2 * (k0 >= edges[piece + span / 2]);
    const double *curve = model->curves + piece * model->n.curve_terms * model->n.curve_columns + first;
    double x = (2.0 * k0 - edges[piece] - edges[piece + 1]) / (edges[piece + 1] - edges[piece] + 1e-300);
    x = x < -1.0 ? -1.0 : x > 1.0 ? 1.0 : x;
    double before = 1.0, now = x;
    for (int j = 0; j < columns; j++) out[j] = curve[j];
    for (int64_t term = 1; term < model->n.curve_terms; term++) {
        const double next = 2.0 * x * now - before;
        curve += model->n.curve_columns;
        for (int j = 0; j < columns; j++) out[j] += now * curve[j];
        before = now, now = next;
    }
}

/* What the parameters do to the claddings and to the lattice. */
INLINE void add_changes(const Model *model, const double *parameters, double *around)
{
    const int64_t count = model->n.parameters;
    for (int64_t term = 0; term < model->n.change_terms; term++) {
        double weight = 1.0;
        for (int64_t d = 0; d < count; d++) {
            const double x = (parameters[d] - model->parameter_box[d]) / (model->parameter_box[count + d] + 1e-300);
            weight *= chebyshev(x, model->change_degrees[term * count + d]);
        }
        for (int j = 0; j < SURROUNDING; j++) around[j] += weight * model->changes[term * SURROUNDING + j];
    }
}

INLINE const double *surroundings_of(const Model *model, const double *point)
{
    return model->is_constant ? model->curves : point + COORDINATES + model->coordinates;
}

INLINE int is_lit(const double *point, const double *medium)
{
    const double lateral = point[KX] * point[KX] + point[KY] * point[KY], k0_squared = point[K0] * point[K0];
    return medium[0] * medium[3] + medium[1] * medium[2] == 0.0 &&
           (medium[0] * medium[2] - medium[1] * medium[3]) * k0_squared - lateral >= -GRAZING * lateral;
}

/* Whether x is in a box that is widened by `margin` times the slack, wherever it has a width. */
INLINE int is_in_box(const double *x, int count, const double *box, int stride, const double *slack, double margin)
{
    int inside = 1;
    for (int d = 0; d < count; d++) {
        const double half = box[stride + d];
        inside &= fabs(x[d] - box[d]) <= half + slack[d] * (half > 0.0 ? margin : 1.0);
    }
    return inside;
}

typedef struct { int64_t tile, root; } Found;

/* Fill the coordinates of a point, and return its tile or -1. last: where the point before it lay. */
INLINE int64_t locate(const Model *model, double *point, Found *last)
{
    const int located = model->located, all = model->coordinates;
    double *x = point + COORDINATES, scale = 1.0;
    if (model->n.angles_in >= 0) {
        const double *medium = surroundings_of(model, point) + 4 * model->n.angles_in;
        scale = 1.0 / (point[K0] * sqrt(medium[0] * medium[2]));
    }
    x[0] = point[K0];
    for (int64_t r = 0; r < model->n.roots; r++) {
        const double *root = model->roots + 4 * located * r, *slack = root + SLACK * located;
        const double cos = scale * root[AXIS * located], sin = scale * root[AXIS * located + 1];
        x[1] = point[KX] * cos + point[KY] * sin, x[2] = point[KY] * cos - point[KX] * sin;
        /* Near an edge the tree decides, so that the answer does not depend on the point before. */
        if (r == last->root && is_in_box(x, located, model->boxes + 2 * all * last->tile, all, slack, -1.0))
            return last->tile;
        if (!is_in_box(x, located, root, located, slack, 1.0)) continue;
        int64_t at = r;
        while (at >= 0) {
            const Node node = model->nodes[at];
            at = node.below +
                 (node.above - node.below) * (x[node.coordinate] > model->cuts[at] + 0.5 * slack[node.coordinate]);
        }
        if (-1 - at < model->n.tiles && is_in_box(x, located, model->boxes + 2 * all * (-1 - at), all, slack, 1.0)) {
            last->tile = -1 - at, last->root = r;
            return last->tile;
        }
    }
    return -1;
}

/* The last coordinates: how far each table lies from the smooth function that replaced it in the fit. */
INLINE void set_residuals(const Model *model, int64_t patch, double *point)
{
    const Frame *frame = model->frames + patch;
    const double x = (point[K0] - frame->k0_centre) * frame->k0_scale, ratio = frame->k0_centre / point[K0];
    for (int64_t r = 0; r < model->n.residuals; r++) {
        const Residual *residual = model->residuals + patch * model->n.residuals + r;
        double table[2], smooth = 0.0, before = x, now = 1.0;
        curves_at(model, point[K0], model->table_columns[patch * model->n.residuals + r], 2, table);
        for (int term = 0; term < SMOOTH_TERMS; term++) {
            const double next = 2.0 * x * now - before;
            smooth += now * residual->smooth[term];
            before = now, now = next;
        }
        point[COORDINATES + model->located + r] =
            residual->weights[0] * table[0] + residual->weights[1] * table[1] - smooth * (ratio * ratio);
    }
}

/* ---- Summing a tile's series ---- */

/* Points are summed so many vectors at a time, which share each fetch of a coefficient. */
enum { BATCH = 32, VECTORS = BATCH / LANES };
/* A shorter run of points with a common coordinate does not repay summing that coordinate out. */
enum { SHORTEST_RUN = 8 };
/* Coordinates that differ by no more than this share of their size are equal but for rounding. */
#define SAME 1e-15

typedef struct {
    int64_t terms;
    const int64_t *degrees;
    const double *coefficients;
    uint64_t varying; /* a bit for each coordinate that it depends on */
} Series;

/* An order in its cladding. Its waves in the reference medium are the tangential E across and along the patch's axis.
 */
typedef struct {
    Complex eps, mu, kz;             /* eps and mu are times k0 */
    Complex over_s, over_p;          /* the inverse denominators of Fresnel's formulas */
    Complex reflected_s, reflected_p; /* what the cladding returns of an outgoing wave */
    Real cos, sin;                   /* of its direction, from the axis */
} Wave;

/* One call: its arguments, and the room that it works in. */
typedef struct {
    const Model *model;
    int side, wants_amplitudes, m, n, stride; /* stride: the doubles of a point */
    double *points, *out, *summed, *polynomials;
    int64_t *tiles, *order, *counts, *places, *fewer, merged_terms, good;
    uint64_t merged_without; /* the coordinates that `places` and `fewer` leave out, for the present tile */
    Real *table, *basis;
    Complex *matrix;
    Wave *waves;
} Call;

INLINE double *point_at(const Call *call, int64_t i) { return call->points + i * call->stride; }

/* The length of the run from order[0] on in which some varying coordinates are constant. Those are set in `shared`. */
INLINE int64_t next_run(const Call *call, const double *box, const int64_t *order, int64_t count, uint64_t varying,
                        uint64_t *shared)
{
    const int all = call->model->coordinates;
    *shared = 0;
    for (int d = 0; d < all && count >= SHORTEST_RUN; d++) {
        if (!(varying >> d & 1)) continue;
        const double first = point_at(call, order[0])[COORDINATES + d], same = SAME * (fabs(box[d]) + box[all + d]);
        int64_t length = 1;
        while (length < count && fabs(point_at(call, order[length])[COORDINATES + d] - first) <= same) length++;
        if (length >= SHORTEST_RUN) *shared |= (uint64_t)1 << d, count = length;
    }
    return *shared ? count : smaller(count, BATCH);
}

/* Find the terms that are left without the shared coordinates, and the place of each term among them. */
INLINE void merge_terms(Call *call, const Series *whole, uint64_t shared)
{
    const int all = call->model->coordinates;
    int64_t count = 0;
    for (int64_t term = 0; term < whole->terms; term++) {
        int64_t *left = call->fewer + count * all, place = 0;
        for (int d = 0; d < all; d++) left[d] = shared >> d & 1 ? 0 : whole->degrees[term * all + d];
        for (int d = 0; d < all;)
            if (call->fewer[place * all + d] == left[d]) d++;
            else place++, d = 0;
        call->places[term] = place;
        count += place == count;
    }
    call->merged_terms = count, call->merged_without = shared;
}

/* The series in the other coordinates, where the shared ones are those of a point. */
INLINE Series sum_out(Call *call, int64_t tile, const Series *whole, uint64_t shared, const double *point)
{
    const Model *model = call->model;
    const Layout *layout = model->layouts + model->tiles[tile].layout;
    const int64_t all = model->coordinates, degrees = model->most_degree + 2, width = 2 * layout->width;
    const int64_t first = 2 * layout->sides[call->side].first, last = 2 * layout->sides[call->side].last;
    const double *box = model->boxes + 2 * all * tile;
    if (shared != call->merged_without) merge_terms(call, whole, shared);
    for (int64_t d = 0; d < all; d++) {
        double *values = call->polynomials + d * degrees;
        values[0] = 1.0, values[1] = shared >> d & 1 ? (point[COORDINATES + d] - box[d]) / box[all + d] : 1.0;
        for (int n = 2; n <= model->highest[tile * all + d]; n++)
            values[n] = 2.0 * values[1] * values[n - 1] - values[n - 2];
    }
    memset(call->summed, 0, (size_t)(call->merged_terms * width) * sizeof(double));
    for (int64_t term = 0; term < whole->terms; term++) {
        const double *source = whole->coefficients + term * width;
        double *target = call->summed + call->places[term] * width, weight = 1.0;
        for (int64_t d = 0; d < all; d++) weight *= call->polynomials[d * degrees + whole->degrees[term * all + d]];
        for (int64_t i = first; i < last; i += LANES) {
            Real sum, part;
            memcpy(&sum, target + i, sizeof sum), memcpy(&part, source + i, sizeof part);
            sum += weight * part;
            memcpy(target + i, &sum, sizeof sum);
        }
    }
    return (Series){call->merged_terms, call->fewer, call->summed, whole->varying & ~shared};
}

/* A product of Chebyshev polynomials for each term. */
INLINE void fill_basis(const Call *call, int64_t tile, const Series *series, const double *const *points, Real *basis)
{
    const Model *model = call->model;
    const int64_t all = model->coordinates, terms = series->terms, *degrees = series->degrees;
    const double *box = model->boxes + 2 * all * tile;
    Real *table = call->table;
    for (int64_t term = 0; term < terms; term++) basis[term] = ALL(1.0);
    for (int64_t d = 0; d < all; d++) {
        if (!(series->varying >> d & 1)) continue;
        Real x = ALL(0.0);
#pragma GCC unroll 8
        for (int lane = 0; lane < LANES; lane++) LANE(x, lane) = points[lane][COORDINATES + d];
        table[0] = ALL(1.0), table[1] = x = (x - box[d]) * (1.0 / box[all + d]);
        for (int n = 2; n <= model->highest[tile * all + d]; n++) table[n] = (x + x) * table[n - 1] - table[n - 2];
        for (int64_t term = 0; term < terms; term++) basis[term] *= table[degrees[term * all + d]];
    }
}

/* ENTRIES_AT_ONCE entries of the matrix. width: the doubles from one term's coefficients to the next one's. */
INLINE void sum_entries(const Real *basis, int64_t terms, const double *coefficient, int64_t width, Complex *entries)
{
    Complex a = {ALL(0.0), ALL(0.0)}, b = a, c = a, d = a;
    for (int64_t term = 0; term < terms; term++, coefficient += term < terms ? width : 0) {
        const Real weight = basis[term];
        a.re += weight * coefficient[0], a.im += weight * coefficient[1];
        b.re += weight * coefficient[2], b.im += weight * coefficient[3];
        c.re += weight * coefficient[4], c.im += weight * coefficient[5];
        d.re += weight * coefficient[6], d.im += weight * coefficient[7];
    }
    entries[0] = a, entries[1] = b, entries[2] = c, entries[3] = d;
}

/* ---- Ending the ports in the claddings ---- */

/* |k + G|^2 below this share of |G|^2 is rounding, and has no direction of its own. */
#define NO_DIRECTION 1e-28
/* kz^2 below this share of |k + G|^2 is rounding, whose fourth root would show in a grazing wave's amplitude. */
#define ON_THRESHOLD 5e-16

typedef struct { Real k0, kx, ky, around[SURROUNDING]; } Points;

/* The root of the standard sheet, with Re kz > -Im kz. */
INLINE Complex standard_root(Complex square)
{
    Real large = POWER(square);
    take_root(&large);
    large = 0.5 * (large + ABS(square.re));
    take_root(&large);
    const Real small = square.im * (0.5 / (large + 1e-300));
    return (Complex){IF_POSITIVE(square.re, large, small), IF_POSITIVE(square.re, small, large)};
}

INLINE void make_wave(const Points *at, const Frame *frame, const Port *port, Wave *wave)
{
    const Real *medium = at->around + 4 * port->side, *b = at->around + LATTICE, zero = ALL(0.0);
    const double m = (double)port->m, n = (double)port->n, reference = frame->reference;
    const Real gx = m * b[0] + n * b[2], gy = m * b[1] + n * b[3];
    Real x = at->kx + gx, y = at->ky + gy;
    const Real lateral = x * x + y * y, has_direction = lateral - NO_DIRECTION * (gx * gx + gy * gy);
    const Complex eps = {medium[0] * at->k0, port->is_lossy ? medium[1] * at->k0 : zero};
    const Complex mu = {medium[2] * at->k0, port->is_lossy ? medium[3] * at->k0 : zero};
    Complex kz = times(eps, mu);
    kz.re -= lateral;
    if (port->is_lossy)
        kz = standard_root(kz);
    else {
        Real size = ABS(kz.re);
        size = IF_POSITIVE(size - ON_THRESHOLD * lateral, size, zero);
        take_root(&size);
        kz = (Complex){IF_POSITIVE(kz.re, size, zero), IF_POSITIVE(kz.re, zero, size)};
    }
    Real scale = lateral;
    take_root(&scale);
    scale = 1.0 / scale;
    x = IF_POSITIVE(has_direction, x * scale, ALL(1.0)), y = IF_POSITIVE(has_direction, y * scale, zero);
    wave->cos = x * frame->cos + y * frame->sin, wave->sin = y * frame->cos - x * frame->sin;
    const Complex for_s = plus(kz, SCALED(mu, reference)), for_p = plus(SCALED(kz, reference), eps);
    const Complex both = reciprocal(times(for_s, for_p)), one = {ALL(1.0), zero};
    wave->eps = eps, wave->mu = mu, wave->kz = kz, wave->over_s = times(for_p, both), wave->over_p = times(for_s, both);
    wave->reflected_s = minus(times(wave->over_s, SCALED(mu, 2.0 * reference)), one);
    wave->reflected_p = minus(one, times(wave->over_p, SCALED(eps, 2.0)));
}

/* Turn the columns of N into those of D - N*Gamma. A channel is 2*port + component. */
INLINE void return_waves(const Sector *sector, const int64_t *channels, const Wave *waves, Complex *matrix)
{
    const int64_t rows = sector->rows;
    Complex *columns = matrix + sector->at + 1;
    for (int64_t c = 0; c < sector->closed; c++) {
        const Wave *wave = waves + channels[c] / 2;
        const Complex apart = minus(wave->reflected_s, wave->reflected_p);
        const Complex across = SCALED(apart, wave->cos * wave->sin), turned = SCALED(apart, wave->sin * wave->sin);
        const Complex first = minus(turned, wave->reflected_s), sum = plus(wave->reflected_p, turned);
        const Complex second = SCALED(sum, -1.0), alone = channels[c] & 1 ? second : first;
        Complex *left = columns + c * rows, *right = left + rows;
        if (channels[c] % 2 == 0 && c + 1 < sector->closed && channels[c + 1] == channels[c] + 1) {
            for (int64_t row = 0; row < rows; row++) {
                const Complex a = left[row], b = right[row];
                left[row] = plus(times(a, first), times(b, across)),
                right[row] = plus(times(a, across), times(b, second));
            }
            c++;
        } else
            for (int64_t row = 0; row < rows; row++) left[row] = times(left[row], alone);
    }
    for (int64_t c = 0; c < sector->closed; c++)
        columns[c * rows + c] = plus(columns[c * rows + c], matrix[sector->at]);
}

/* Gauss-Jordan elimination of the closed channels, after which the further columns are those of the closed matrix.
 * The stack and the claddings are both passive, so it needs no pivoting. */
INLINE void eliminate(const Sector *sector, Complex *matrix, int64_t further_at, int64_t further)
{
    const int64_t rows = sector->rows, closed = sector->closed;
    for (int64_t c = 0; c < closed; c++) {
        const Complex *pivots = matrix + sector->at + 1 + c * rows, inverse = reciprocal(pivots[c]);
        for (int64_t later = c + 1; later < closed + further; later++) {
            Complex *column =
                matrix + (later < closed ? sector->at + 1 + later * rows : further_at + (later - closed) * rows);
            const Complex factor = times(column[c], inverse);
            for (int64_t row = smaller(c + 1, sector->hidden); row < rows; row++) {
                const Complex entry = column[row], weight = pivots[row];
                column[row].re = entry.re - weight.re * factor.re + weight.im * factor.im;
                column[row].im = entry.im - weight.re * factor.im - weight.im * factor.re;
            }
            column[c] = factor;
        }
    }
    const Complex over_denominator = reciprocal(matrix[sector->at]);
    for (int64_t later = 0; later < further; later++)
        for (int64_t at = further_at + later * rows + closed; at < further_at + (later + 1) * rows; at++)
            matrix[at] = times(matrix[at], over_denominator);
}

/* ---- Sending the incident waves in ---- */

/* Re(kz/response)*|response|^2, with mu as the response of an s wave and eps as that of a p wave. */
INLINE void flux_of(const Wave *wave, int is_p, int is_lossy, Real *flux)
{
    const Complex response = is_p ? wave->eps : wave->mu;
    const Real value = wave->kz.re * response.re + wave->kz.im * response.im;
    *flux = IF_POSITIVE(value, value, is_lossy ? ALL(0.0) : -value);
}

/* From the s or p part of a port's outgoing wave to the amplitude whose squared modulus is its power. */
INLINE Complex weight_of(const Wave *wave, int is_p, const Port *port, double reference)
{
    const Complex response = is_p ? wave->eps : wave->mu, over = is_p ? wave->over_p : wave->over_s;
    Real root;
    flux_of(wave, is_p, port->is_lossy != 0, &root);
    if (port->is_lossy) root /= POWER(response);
    take_root(&root);
    root *= is_p && port->side == FASTRWA_COVER ? -2.0 * reference : 2.0 * reference;
    return port->is_lossy ? times(over, SCALED(response, root)) : SCALED(over, root);
}

typedef struct { Complex of[2][2]; } Jones; /* [outgoing s, p][incident s, p] */

/* The s and p parts of what leaves by a port. source: [across, along][incident s, p]. */
INLINE void leaving(const Complex *matrix, const Side *side, const Port *port, const Shares *shares, const Wave *wave,
                    const Jones *source, Jones *out)
{
    Complex response[4];
#pragma GCC unroll 4
    for (int i = 0; i < 4; i++) {
        const Complex share = {ALL(shares->shares[i][0]), ALL(shares->shares[i][1])};
        response[i] = times(matrix[side->sources[i & 1] + port->takes[i]], share);
    }
#pragma GCC unroll 2
    for (int in = 0; in < 2; in++) {
        const Complex across = plus(times(response[0], source->of[0][in]), times(response[1], source->of[1][in]));
        const Complex along = plus(times(response[2], source->of[0][in]), times(response[3], source->of[1][in]));
        out->of[0][in] = minus(SCALED(across, wave->cos), SCALED(along, wave->sin));
        out->of[1][in] = plus(SCALED(across, wave->sin), SCALED(along, wave->cos));
    }
}

INLINE int is_wanted(const Call *call, const Port *port)
{
    return port->radiates && (!call->wants_amplitudes || (port->m == call->m && port->n == call->n));
}

/* results: a point's row of `out`, for each lane. */
INLINE void emit(const Call *call, int64_t which, double reference, const Complex *matrix, Real *results)
{
    const Layout *layout = call->model->layouts + which;
    const Side *side = layout->sides + call->side;
    const Port *ports = call->model->ports + which * call->model->n.ports;
    const Wave *incident = call->waves + side->specular;
    const Complex own[2] = {weight_of(incident, 0, ports + side->specular, reference),
                            weight_of(incident, 1, ports + side->specular, reference)};
    const Real cos = incident->cos * (1.0 / reference), sin = incident->sin * (1.0 / reference);
    const Jones source = {{{SCALED(own[0], cos), SCALED(own[1], -sin)}, {SCALED(own[0], -sin), SCALED(own[1], -cos)}}};
    for (int64_t p = 0; p < layout->ports; p++) {
        if (!is_wanted(call, ports + p)) continue;
        const Wave *wave = call->waves + p;
        const int64_t is_transmitted = ports[p].side ^ call->side;
        Jones out;
        leaving(matrix, side, ports + p, call->model->shares + which * call->model->n.ports + p, wave, &source, &out);
#pragma GCC unroll 2
        for (int is_p = 0; is_p < 2; is_p++) {
            Complex *row = out.of[is_p];
            Real scale = ALL(1.0);
            if (p == side->specular || call->wants_amplitudes) {
                const Complex weight = p == side->specular ? own[is_p] : weight_of(wave, is_p, ports + p, reference);
                row[0] = times(weight, row[0]), row[1] = times(weight, row[1]);
            } else { /* the weight's squared modulus needs no root */
                flux_of(wave, is_p, ports[p].is_lossy != 0, &scale);
                scale *= 4.0 * reference * reference * (is_p ? POWER(wave->over_p) : POWER(wave->over_s));
            }
            if (p == side->specular)
                row[is_p] = is_p ? plus(row[1], wave->reflected_p) : minus(row[0], wave->reflected_s);
            if (call->wants_amplitudes) {
                Real *to = results + 8 * is_transmitted + 4 * is_p;
                to[0] = row[0].re, to[1] = row[0].im, to[2] = row[1].re, to[3] = row[1].im;
            } else
                results[2 * is_transmitted] += scale * POWER(row[0]),
                    results[2 * is_transmitted + 1] += scale * POWER(row[1]);
        }
    }
}

/* ---- Many points ---- */

INLINE int outputs_of(const Call *call) { return call->wants_amplitudes ? 16 : 4; }

/* From the summed matrices of one vector of points to their rows of `out`. Only `count` lanes are real points. */
INLINE void finish(Call *call, int64_t tile, const double *const *points, const int64_t *order, int64_t count,
                   Complex *matrix)
{
    const Model *model = call->model;
    const int64_t which = model->tiles[tile].layout;
    const Layout *layout = model->layouts + which;
    const Side *side = layout->sides + call->side;
    const Frame *frame = model->frames + model->tiles[tile].patch;
    const Port *ports = model->ports + which * model->n.ports;
    const int outputs = outputs_of(call);
    Real results[16], sum = ALL(0.0);
    Points at;
    at.k0 = at.kx = at.ky = sum;
#pragma GCC unroll 8
    for (int lane = 0; lane < LANES; lane++)
        LANE(at.k0, lane) = points[lane][K0], LANE(at.kx, lane) = points[lane][KX],
                    LANE(at.ky, lane) = points[lane][KY];
    for (int j = 0; j < SURROUNDING; j++) {
        Real value = ALL(model->curves[j]);
        if (!model->is_constant)
#pragma GCC unroll 8
            for (int lane = 0; lane < LANES; lane++)
                LANE(value, lane) = points[lane][COORDINATES + model->coordinates + j];
        at.around[j] = value;
    }
    for (int64_t p = 0; p < layout->ports; p++)
        if (ports[p].is_closed || p == side->specular || is_wanted(call, ports + p))
            make_wave(&at, frame, ports + p, call->waves + p);
    for (int s = 0; s < sectors_of(layout); s++) {
        return_waves(layout->sectors + s, model->channels + (2 * which + s) * model->n.channels, call->waves, matrix);
        eliminate(layout->sectors + s, matrix, side->further_at[s], side->further[s]);
    }
    for (int j = 0; j < outputs; j++) results[j] = ALL(0.0);
    emit(call, which, frame->reference, matrix, results);
    for (int j = 0; j < outputs; j++) sum += results[j];
    for (int lane = 0; lane < count; lane++) {
        if (!is_finite(LANE(sum, lane))) continue;
        for (int j = 0; j < outputs; j++) call->out[order[lane] * outputs + j] = LANE(results[j], lane);
        call->good++;
    }
}

/* At most BATCH points of one tile. The last vector is filled up with the last point. */
INLINE void answer_batch(Call *call, int64_t tile, const Series *series, const int64_t *order, int64_t count)
{
    const Layout *layout = call->model->layouts + call->model->tiles[tile].layout;
    const int64_t vectors = (count + LANES - 1) / LANES, terms = series->terms, width = layout->width;
    const double *points[BATCH];
    for (int64_t i = 0; i < vectors * LANES; i++) points[i] = point_at(call, order[smaller(i, count - 1)]);
    for (int64_t v = 0; v < vectors; v++) fill_basis(call, tile, series, points + v * LANES, call->basis + v * terms);
    for (int64_t entry = layout->sides[call->side].first; entry < layout->sides[call->side].last;
         entry += ENTRIES_AT_ONCE)
        for (int64_t v = 0; v < vectors; v++)
            sum_entries(call->basis + v * terms, terms, series->coefficients + 2 * entry, 2 * width,
                        call->matrix + v * width + entry);
    for (int64_t v = 0; v < vectors; v++)
        finish(call, tile, points + v * LANES, order + v * LANES, smaller(count - v * LANES, LANES),
               call->matrix + v * width);
}

INLINE void answer_tile(Call *call, int64_t tile, const int64_t *order, int64_t count)
{
    const Model *model = call->model;
    const TileStart start = model->starts[tile];
    const int64_t all = model->coordinates;
    Series whole = {model->tiles[tile].terms, model->degrees + start.first_term * all,
                    model->coefficients + 2 * start.first_coefficient, 0};
    if (model->layouts[model->tiles[tile].layout].sides[call->side].specular < 0) return;
    for (int64_t d = 0; d < all; d++) whole.varying |= (uint64_t)(model->highest[tile * all + d] > 0) << d;
    for (int64_t i = 0; i < count && model->n.residuals; i++) {
        double *point = point_at(call, order[i]), *before = point_at(call, order[larger(i - 1, 0)]);
        if (i == 0 || point[K0] != before[K0])
            set_residuals(model, model->tiles[tile].patch, point);
        else
            for (int64_t d = model->located; d < all; d++) point[COORDINATES + d] = before[COORDINATES + d];
    }
    call->merged_without = 0;
    for (int64_t run = 0; count > 0; order += run, count -= run) {
        uint64_t shared;
        run = next_run(call, model->boxes + 2 * all * tile, order, count, whole.varying, &shared);
        const Series series = shared ? sum_out(call, tile, &whole, shared, point_at(call, order[0])) : whole;
        for (int64_t i = 0; i < run; i += BATCH) answer_batch(call, tile, &series, order + i, smaller(run - i, BATCH));
    }
}

/* A stable order by tile; or the points as they are, if they are too few to share tiles. */
INLINE void sort_by_tile(Call *call, int64_t count)
{
    const int64_t tiles = call->model->n.tiles;
    if (tiles == 1 || 8 * count <= tiles || count == 1) {
        for (int64_t i = 0; i < count; i++) call->order[i] = i;
        return;
    }
    memset(call->counts, 0, (size_t)(tiles + 2) * sizeof(int64_t));
    for (int64_t i = 0; i < count; i++) call->counts[call->tiles[i] + 2]++;
    for (int64_t tile = 0; tile <= tiles; tile++) call->counts[tile + 1] += call->counts[tile];
    for (int64_t i = 0; i < count; i++) call->order[call->counts[call->tiles[i] + 1]++] = i;
}

typedef struct { const double *spectral, *kx, *ky, *parameters; } Given;

/* Fill the rows of call->out, which are NaN, for the given points from `first` on. */
INLINE void answer(Call *call, const Given *given, int64_t first, int64_t count)
{
    const Model *model = call->model;
    const int64_t parameters = model->n.parameters;
    double curves[SURROUNDING], known = 0.0;
    Found last = {-1, -1};
    for (int64_t i = 0; i < count; i++) {
        double *point = point_at(call, i), *around = point + COORDINATES + model->coordinates;
        const double spectral = given->spectral[first + i];
        point[K0] = model->n.axis == FASTRWA_WAVELENGTH ? *model->k0_factor / spectral : *model->k0_factor * spectral;
        point[KX] = given->kx[first + i], point[KY] = given->ky[first + i];
        for (int64_t d = 0; d < parameters; d++)
            point[COORDINATES + 3 + d] = given->parameters[(first + i) * parameters + d];
        if (!model->is_constant) {
            if (i == 0 || point[K0] != known) curves_at(model, known = point[K0], 0, SURROUNDING, curves);
            memcpy(around, curves, sizeof curves);
            add_changes(model, point + COORDINATES + 3, around);
        }
        call->tiles[i] =
            is_lit(point, surroundings_of(model, point) + 4 * call->side) ? locate(model, point, &last) : -1;
    }
    sort_by_tile(call, count);
    for (int64_t start = 0, stop = 0; start < count; start = stop) {
        const int64_t tile = call->tiles[call->order[start]];
        while (stop < count && call->tiles[call->order[stop]] == tile) stop++;
        if (tile >= 0) answer_tile(call, tile, call->order + start, stop - start);
    }
}

static void answer_as_compiled(Call *call, const Given *given, int64_t first, int64_t count)
{
    answer(call, given, first, count);
}

#if LANES == 4 && !defined(__AVX2__) && !defined(_WIN32)
__attribute__((target("avx2,fma"))) static void answer_with_avx2(Call *call, const Given *given, int64_t first,
                                                                 int64_t count)
{
    answer(call, given, first, count);
}
#define ANSWER (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") ? answer_with_avx2 : answer_as_compiled)
#else
#define ANSWER answer_as_compiled
#endif

/* Points are taken at least this many at a time, so that they stay in the second-level cache. With many tiles they are
 * taken in larger chunks, up to the second, so that scattered points bring each tile the third. */
enum { FEWEST_POINTS = 4096, MOST_POINTS = 131072, POINTS_PER_TILE = 256 };
enum { CACHE_LINE = 64 };

/* Hand out the next part of a block; with no block, only count the bytes. */
static void *carve(unsigned char *block, uint64_t *used, int64_t count, size_t each)
{
    void *part = block ? block + *used : NULL;
    *used += ((uint64_t)count * each + CACHE_LINE - 1) / CACHE_LINE * CACHE_LINE;
    return part;
}

static uint64_t make_room(Call *call, int64_t chunk, unsigned char *block)
{
    const Model *m = call->model;
    const int64_t vectors = smaller((chunk + LANES - 1) / LANES, VECTORS), has_runs = chunk >= SHORTEST_RUN;
    uint64_t used = 0;
    call->points = carve(block, &used, chunk * call->stride, sizeof(double));
    call->tiles = carve(block, &used, chunk, sizeof(int64_t));
    call->order = carve(block, &used, chunk, sizeof(int64_t));
    call->counts = carve(block, &used, smaller(m->n.tiles, 8 * chunk) + 2, sizeof(int64_t));
    call->places = carve(block, &used, has_runs * m->most_terms, sizeof(int64_t));
    call->fewer = carve(block, &used, has_runs * m->most_terms * m->coordinates, sizeof(int64_t));
    call->polynomials = carve(block, &used, has_runs * (m->most_degree + 2) * m->coordinates, sizeof(double));
    call->summed = carve(block, &used, has_runs * m->most_coefficients, 2 * sizeof(double));
    call->table = carve(block, &used, m->most_degree + 2, sizeof(Real));
    call->basis = carve(block, &used, vectors * m->most_terms, sizeof(Real));
    call->matrix = carve(block, &used, vectors * m->most_width, sizeof(Complex));
    call->waves = carve(block, &used, m->n.ports, sizeof(Wave));
    return used;
}

static int64_t evaluate(Call *call, const Given *given, int64_t count, double *out)
{
    const Model *model = call->model;
    if (!model || !within(call->side, 0, 1) || count < 0) return FASTRWA_BAD_ARGUMENT;
    if (count == 0) return 0;
    if (!given->spectral || !given->kx || !given->ky || !out || (model->n.parameters && !given->parameters))
        return FASTRWA_BAD_ARGUMENT;
    const int64_t chunk = smaller(count, smaller(larger(FEWEST_POINTS, POINTS_PER_TILE * model->n.tiles), MOST_POINTS));
    call->stride = COORDINATES + model->coordinates + (model->is_constant ? 0 : SURROUNDING);
    const uint64_t bytes = make_room(call, chunk, NULL) + CACHE_LINE;
    unsigned char *block = bytes == (size_t)bytes ? malloc((size_t)bytes) : NULL;
    if (!block) return FASTRWA_NO_MEMORY;
    make_room(call, chunk, block + (CACHE_LINE - (uintptr_t)block % CACHE_LINE));
    for (int64_t first = 0; first < count; first += chunk) {
        const int64_t size = smaller(chunk, count - first), numbers = size * outputs_of(call);
        call->out = out + first * outputs_of(call);
        for (int64_t i = 0; i < numbers; i++) call->out[i] = NAN;
        ANSWER(call, given, first, size);
    }
    free(block);
    return call->good;
}

int64_t fastrwa_exported_efficiencies(const fastrwa_exported *model, int side, int64_t count, const double *spectral,
                                      const double *kx, const double *ky, const double *parameters, double *out)
{
    Call call = {.model = model, .side = side};
    return evaluate(&call, &(Given){spectral, kx, ky, parameters}, count, out);
}

int64_t fastrwa_exported_amplitudes(const fastrwa_exported *model, int side, int64_t count, const double *spectral,
                                    const double *kx, const double *ky, const double *parameters, int m, int n,
                                    double *out)
{
    Call call = {.model = model, .side = side, .wants_amplitudes = 1, .m = m, .n = n};
    int is_kept = !model;
    for (int64_t i = 0; !is_kept && i < model->n.harmonics; i++)
        is_kept = model->harmonics[2 * i] == m && model->harmonics[2 * i + 1] == n;
    return is_kept ? evaluate(&call, &(Given){spectral, kx, ky, parameters}, count, out) : FASTRWA_NO_SUCH_ORDER;
}
