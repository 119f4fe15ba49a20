// Lines of a file, in which numbers are buttons. They are one stop for Tab; arrows move among them.
const scrolled = new Map(); // so that a file stays where it was when the screen is drawn anew

export default {
  template: `
    <div class="source" role="group" @keydown="move" @scroll="remember">
      <div v-for="(line, row) in lines" :key="line.number" class="source-line">
        <span class="source-number" aria-hidden="true">{{ line.number }}</span>
        <span><template v-for="(part, column) in line.parts"><button
          v-if="part.id !== undefined" type="button" :class="part.name ? 'placeholder' : 'number'"
          :tabindex="part.id === stop ? 0 : -1" :data-row="row" :data-key="line.number + ':' + column"
          :aria-label="part.text + ', line ' + line.number"
          @focus="current = part.id" @click="$emit('pick', part.id)"
        >{{ part.name || part.text }}</button><template v-else>{{ part.text }}</template></template></span>
      </div>
    </div>`,
  props: { lines: Array },
  emits: ["pick"],
  data() {
    return { current: 0 };
  },
  mounted() {
    this.$el.scrollTo(...(scrolled.get(this.place()) ?? [0, 0]));
  },
  computed: {
    stop() {
      const count = this.lines.flatMap((line) => line.parts).filter((p) => "id" in p).length;
      return Math.min(this.current, count - 1);
    },
  },
  methods: {
    place() {
      return `${this.$el.ariaLabel} ${this.lines[0]?.number} ${this.lines.length}`;
    },
    remember() {
      scrolled.set(this.place(), [this.$el.scrollLeft, this.$el.scrollTop]);
    },
    move(event) {
      const buttons = [...this.$el.querySelectorAll("button")];
      const at = buttons.indexOf(event.target);
      const row = Number(event.target.dataset.row);
      const next = {
        ArrowRight: () => buttons[at + 1],
        ArrowLeft: () => buttons[at - 1],
        ArrowDown: () => buttons.find((each) => Number(each.dataset.row) > row),
        ArrowUp: () => buttons.findLast((each) => Number(each.dataset.row) < row),
        Home: () => buttons[0],
        End: () => buttons.at(-1),
      }[event.key];
      if (!next || at < 0) return;
      event.preventDefault();
      next()?.focus();
    },
  },
};
