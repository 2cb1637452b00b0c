"""What the adaptive loop needs from a family of methods, such as Adams or BDF."""

from abc import ABC, abstractmethod

from ..._problem.method import Method
from ..history import Outputs
from ..model import Model
from ..norm import ErrorNorm
from ..state import Lanes, State, Vector
from .status import NOT_FINITE


class Family(State, ABC):
    """A step of any size and order, in the stages of CVODE (Hindmarsh et al., 2005).

    The loop calls them in the order in which they stand here. A step that fails its error test
    is left after `trial_error` or `complete`, so only `accept` may change the history.
    """

    t: float  # the newest node
    y: Vector
    t_new: float  # the step that is being tried, or was last accepted
    order: int
    y_new: Vector
    f_new: Vector
    y_evaluated: Vector  # if the family does not evaluate fun at y: the last point where it did

    @abstractmethod
    def start(self, model: Model, t: float) -> None:
        """Forget the history, and begin at (t, y). That node is also left as the new one."""

    @abstractmethod
    def slope(self) -> Vector:
        """f at the newest node."""

    @abstractmethod
    def set_coefficients(self, t_new: float, order: int) -> None: ...

    @abstractmethod
    def predict(self, model: Model) -> None:
        """A first guess, from the history alone."""

    @abstractmethod
    def correct(self, model: Model, method: Method) -> None:
        """The method's y_new, or NaN if it has none."""

    @abstractmethod
    def trial_error(self, method: Method) -> tuple[float, Vector]:
        """The local error of that step, exact minus computed, as a number times a vector."""

    @abstractmethod
    def perturb(self, model: Model, method: Method, factor: Lanes) -> None:
        """Add that multiple of the local error to y_new."""

    @abstractmethod
    def complete(self, model: Model, method: Method) -> None:
        """Make f_new the slope at y_new."""

    @abstractmethod
    def accept(self, model: Model) -> None:
        """Make the new node the newest of the history."""

    @abstractmethod
    def highest_order(self) -> int:
        """The highest order at which the history allows a step."""

    @abstractmethod
    def spacing(self, order: int) -> float:
        """The mean length of that many last steps."""

    @abstractmethod
    def error_at(self, method: Method, order: int) -> tuple[float, Vector]:
        """The local error that the accepted step would have had at an order below the highest."""

    @abstractmethod
    def review(self, model: Model, method: Method, norm: ErrorNorm) -> bool:
        """Now and then: look at the fast modes, and say whether the other family suits them."""

    def cut(self, model: Model, t: float, y: Vector) -> None:
        """End the accepted step early, at that point of it. A restart must follow."""
        self.t = t
        model.copy(y, self.y)
        model.slope(t, y, self.f_new)

    def write_output(self, model: Model, t: float, outputs: Outputs, row: int) -> None:
        """Interpolate within the accepted step. A stiff method leaves that to an `Interpolator`."""
        return

    def failure(self) -> int:
        """The status of a path whose every trial is NaN."""
        return NOT_FINITE

    def is_inconsistent(self) -> bool:
        """With a mass matrix: whether `start` found no state that meets the constraints."""
        return False

    def was_moved(self) -> bool:
        """And whether it had to move y by more than the tolerance."""
        return False

    def has_many_orders(self) -> bool:
        """Whether the low orders are only a way up, and a neighbouring order gains little."""
        return False

    def may_miss_growth(self, model: Model) -> bool:
        """Before `accept`: whether the last steps seem too long for a growing mode."""
        return False

    def is_stable_at(self, order: int) -> bool:
        """False if that order is known to amplify a mode that should decay."""
        return True

    def most_growth(self, order: int) -> float:
        """Of h in one step. Steps that keep growing fast make the weights enormous."""
        return 1 + 3 / order
